/** When to try again after `count` failures in a row, the last at `time`. The pause doubles each time. */
export function retryTime(
  { count, time }: { readonly count: number; readonly time: Date },
  { firstMs, maxMs }: { readonly firstMs: number; readonly maxMs: number },
): Date {
  return new Date(time.getTime() + Math.min(maxMs, firstMs * 2 ** (count - 1)));
}
