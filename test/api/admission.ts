// Puts many specs before a real API server at once, and reads its answer to each.
import { beforeAll, expect, test } from 'vitest';
import type { Kind } from '../../src/api/kinds.js';
import type { Kubectl } from '../../src/dev/kubectl.js';

/** The server's refusal, or undefined if it accepted the spec. */
export type Verdict = string | undefined;

export function manifest(kind: Kind, name: string, spec: unknown): object {
  return { apiVersion: `${kind.group}/${kind.version}`, kind: kind.kind, metadata: { name }, spec };
}

/** Not a `List`, which kubectl would validate by itself before the server could. */
const documents = (items: object[]): string => items.map((item) => JSON.stringify(item)).join('\n');

let batches = 0;

function namesFor(specs: unknown[]): string[] {
  batches += 1;
  return specs.map((_, index) => `case-${batches}-${index}`);
}

/** Also checks that the operator can parse each object that the server accepts. */
async function dryRun(
  kubectl: Kubectl,
  verb: 'create' | 'replace',
  kind: Kind,
  names: string[],
  specs: unknown[],
): Promise<Verdict[]> {
  const send = (items: object[]): Promise<string> =>
    kubectl([verb, '--dry-run=server', '-o', 'jsonpath={@}{"\\n"}', '-f', '-'], documents(items));
  const objects = names.map((name, index) => manifest(kind, name, specs[index]));

  const errors = await send(objects).then(() => '', String);
  const refusals = new Map(
    Array.from(
      errors.matchAll(/"(case-[\d-]+)" is invalid: (.*?)(?=\nError from server|$)/gs),
      ([, name, refusal]) => [name, refusal],
    ),
  );

  // Sending the rest again proves that none of them failed in some other way.
  const accepted = objects.filter((_, index) => !refusals.has(names[index]));
  if (accepted.length > 0) {
    const stored = (await send(accepted)).trim().split('\n');
    expect(stored).toHaveLength(accepted.length);
    for (const line of stored) kind.schema.parse({ ...JSON.parse(line), metadata: METADATA });
  }
  return names.map((name) => refusals.get(name));
}

/** A dry run gives an object no resource version. */
export const METADATA = {
  name: 'example',
  namespace: 'default',
  uid: 'b1946ac9-2d0b-4c3e-8f5a-6a1d7c0e9f42',
  resourceVersion: '1',
  generation: 1,
  creationTimestamp: '2026-01-01T00:00:00Z',
};

export function judge(kubectl: Kubectl, kind: Kind, specs: unknown[]): Promise<Verdict[]> {
  return dryRun(kubectl, 'create', kind, namesFor(specs), specs);
}

/** The status that the operator would have written for a spec. */
type StatusFor = (spec: any) => object;

async function judgeEdits(
  kubectl: Kubectl,
  kind: Kind,
  edits: Edit[],
  statusFor?: StatusFor,
): Promise<Verdict[]> {
  const names = namesFor(edits);
  const originals = edits.map(([, before], index) => manifest(kind, names[index]!, before));
  await kubectl(['create', '-f', '-'], documents(originals));
  if (statusFor) {
    const observed = originals.map((one, index) => ({
      ...one,
      status: statusFor(edits[index]![1]),
    }));
    await kubectl(['replace', '--subresource=status', '-f', '-'], documents(observed));
  }
  const edited = edits.map(([, , after]) => after);
  return dryRun(kubectl, 'replace', kind, names, edited);
}

/** With no `says` a case must be accepted. Otherwise its refusal must hold each of them. */
export type Case = [what: string, spec: unknown, ...says: string[]];
export type Edit = [what: string, before: unknown, after: unknown, ...says: string[]];

function testVerdicts(cases: [string, string[]][], ask: () => Promise<Verdict[]>): void {
  let verdicts: Verdict[];
  beforeAll(async () => {
    verdicts = await ask();
  });
  cases.forEach(([what, says], index) => {
    test(`${says.length > 0 ? 'refuses' : 'accepts'} ${what}`, () => {
      const verdict = verdicts[index];
      if (says.length === 0) expect(verdict).toBeUndefined();
      for (const text of says) expect(verdict ?? 'accepted').toContain(text);
      // One mistake gets one complaint. A second means that a bad value got past a rule's guard.
      const [, ...complaints] = (verdict ?? '').split(/\bspec[^\s:]*: [A-Z]/);
      expect(complaints.length, verdict).toBeLessThanOrEqual(1);
    });
  });
}

export function testCases(kubectl: Kubectl, kind: Kind, cases: Case[]): void {
  const specs = cases.map(([, spec]) => spec);
  testVerdicts(
    cases.map(([what, , ...says]) => [what, says]),
    () => judge(kubectl, kind, specs),
  );
}

export function testEdits(
  kubectl: Kubectl,
  kind: Kind,
  edits: Edit[],
  statusFor?: StatusFor,
): void {
  testVerdicts(
    edits.map(([what, , , ...says]) => [what, says]),
    () => judgeEdits(kubectl, kind, edits, statusFor),
  );
}

export function times<T>(length: number, make: (index: number) => T): T[] {
  return Array.from({ length }, (_, index) => make(index));
}
