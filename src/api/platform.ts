// A guest's platform as one word, for statuses and messages.
import { VmmPlatform } from './vmm.js';

export function formatPlatform({ accelerator, machine, cpuModel }: VmmPlatform): string {
  return `${accelerator}/${machine}/${cpuModel}`;
}

export function parsePlatform(text: string): VmmPlatform | undefined {
  const [accelerator, machine, cpuModel] = text.split('/');
  return VmmPlatform.safeParse({ accelerator, machine, cpuModel }).data;
}
