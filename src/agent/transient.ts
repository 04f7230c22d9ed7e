// Tells a failure that may pass by itself from one that needs an edit, or an administrator.
import { codeOf } from '../util/errors.js';
import { DeadlineExceeded } from '../util/time.js';

/** The same request may succeed later, with nothing changed. */
export class TransientError extends Error {}

const TRANSIENT_CODES = new Set([
  ...['ENOSPC', 'EDQUOT', 'ENOMEM', 'EAGAIN', 'EMFILE', 'ENFILE', 'EIO', 'ESTALE', 'ENOTCONN'],
  ...['ECONNREFUSED', 'ECONNRESET', 'ECONNABORTED', 'EPIPE', 'ETIMEDOUT', 'ENOTFOUND', 'EAI_AGAIN'],
  ...['EHOSTUNREACH', 'EHOSTDOWN', 'ENETUNREACH', 'ENETDOWN', 'EADDRNOTAVAIL'],
]);

/** Whether the error, or any of its causes, is transient. */
export function isTransient(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  if (error instanceof TransientError || error instanceof DeadlineExceeded) return true;
  return TRANSIENT_CODES.has(codeOf(error) ?? '') || isTransient(error.cause);
}

/** For a program's standard error, which has no code. Programs run with `LC_ALL=C`. */
export function reportsShortage(stderr: string): boolean {
  return /No space left on device|Disk quota exceeded|Stale file handle/.test(stderr);
}
