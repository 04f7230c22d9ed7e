// UUIDs. Those that are made here are of version 7 (RFC 9562), and sort by the time of their making.
import { randomUUID } from 'node:crypto';

const VERSION_7 = /^[0-9a-f]{8}-[0-9a-f]{4}-7[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$/;

export function timeOrderedUuid(nowMs = Date.now()): string {
  const time = nowMs.toString(16).padStart(12, '0');
  return `${time.slice(0, 8)}-${time.slice(8)}-7${randomUUID().slice(15)}`;
}

export function isTimeOrdered(uuid: string): boolean {
  return VERSION_7.test(uuid);
}

/** Firmware gives all zeros or all ones for a UUID that was never set. */
export function isBlankUuid(uuid = ''): boolean {
  return /^([-0]*|[-f]*)$/i.test(uuid);
}
