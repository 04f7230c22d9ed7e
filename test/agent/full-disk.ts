import fs from 'node:fs';
import { onTestFinished, vi } from 'vitest';

/** The next write that mentions `text` gets half way, and then finds the disk full. */
export function fillDiskAt(text: string): void {
  const write = fs.writeSync;
  const spy = vi.spyOn(fs, 'writeSync');
  onTestFinished(() => spy.mockRestore());
  spy.mockImplementation((fd: number, data: any, ...rest: any[]) => {
    if (!String(data).includes(text)) return write(fd, data, ...rest);
    spy.mockRestore();
    write(fd, data, 0, data.length >> 1, rest[2]);
    throw Object.assign(new Error('no space left on device'), { code: 'ENOSPC' });
  });
}
