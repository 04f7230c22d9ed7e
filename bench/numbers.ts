/** In milliseconds, on the monotonic clock that V8's profiles use too. */
export function now(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}

/** By nearest rank, so it is always a value that was seen. */
export function percentile(values: readonly number[], percent: number): number {
  return values.toSorted((a, b) => a - b)[Math.ceil((values.length * percent) / 100) - 1] ?? NaN;
}

export function median(values: readonly number[]): number {
  const upper = values.toSorted((a, b) => a - b)[values.length >> 1] ?? NaN;
  return (percentile(values, 50) + upper) / 2;
}

export function perSecond(count: number, ms: number): number {
  return (1000 * count) / ms;
}

/** Three significant digits, but never fewer than the whole part has. */
export function figure(value: number): string {
  const digits = value >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return value.toLocaleString('en-US', digits);
}

export function namesOf(prefix: string, count: number): string[] {
  return Array.from({ length: count }, (_, index) => `${prefix}-${index}`);
}
