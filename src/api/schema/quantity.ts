// Sizes, spelled as Kubernetes quantities and counted in whole MiB.
import { InvalidValue } from './invalid-value.js';

/**
 * A quantity with no exponent and no sub-byte suffix. The CRDs' rules use this very pattern, since
 * expanding `1e99999999` ties up a core, and any tenant can send it.
 */
export const QUANTITY_PATTERN = /^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([KMGTPE]i|[kMGTPE])?$/;
export const QUANTITY_MAX_LENGTH = 32;

const MIB = 2n ** 20n;

function bytesPerUnit(suffix: string): bigint {
  if (suffix === '') return 1n;
  const power = BigInt('KMGTPE'.indexOf(suffix.charAt(0).toUpperCase()) + 1);
  return (suffix.endsWith('i') ? 1024n : 1000n) ** power;
}

/** The size in MiB, rounded up. A number, or text with no unit, counts bytes. */
export function parseMiB(quantity: string | number): number {
  const text = String(quantity);
  const match = text.length <= QUANTITY_MAX_LENGTH ? QUANTITY_PATTERN.exec(text) : null;
  if (!match) throw new InvalidValue(`"${text}" is not a size: write one such as 512Mi or 4Gi`);

  const [, number = '', suffix = ''] = match;
  const [whole = '', fraction = ''] = number.split('.');
  const numerator = BigInt(whole + fraction) * bytesPerUnit(suffix);
  const denominator = 10n ** BigInt(fraction.length) * MIB;
  const mebibytes = Number((numerator + denominator - 1n) / denominator);
  if (!Number.isSafeInteger(mebibytes)) throw new InvalidValue(`"${text}" is too large a size`);
  return mebibytes;
}

/** The size in the largest binary unit that divides it, as Kubernetes would spell it. */
export function formatMiB(mebibytes: number): string {
  if (mebibytes === 0) return '0';
  let count = mebibytes;
  for (const unit of ['Mi', 'Gi', 'Ti', 'Pi']) {
    if (count % 1024 !== 0) return `${count}${unit}`;
    count /= 1024;
  }
  return `${count}Ei`;
}
