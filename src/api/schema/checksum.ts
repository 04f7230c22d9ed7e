// Digests, and an image's checksum in either algorithm. A checksum's length tells which.
import { createHash } from 'node:crypto';
import type { Image } from '../vmm.js';

export function checksumOf(image: Image): string {
  return 'sha256' in image ? image.sha256 : image.sha512;
}

export function isChecksum(text: string): boolean {
  return /^([0-9a-f]{64}){1,2}$/.test(text);
}

export function algorithmOf(checksum: string): 'sha256' | 'sha512' {
  return checksum.length === 64 ? 'sha256' : 'sha512';
}

/** A hash to store in place of a value that is too large or too private to keep. */
export function digestOf(value: unknown): string {
  return createHash('sha256').update(JSON.stringify(value)).digest('hex');
}
