import { BaseSequencer, type TestSpecification } from 'vitest/node';

/** Files that take a minute or so, slowest first. */
const SLOW = [
  '/test/package/',
  '/test/diagnostics/rebuild.',
  '/test/upgrade/',
  '/test/chaos/chaos.',
  '/test/convergence/',
  '/test/guests/',
  '/test/bench/smoke.',
];

/**
 * Starts the slow files first, so that one worker is not left alone with one at the end. In a fresh
 * clone vitest knows no durations and orders files by size, and the slowest are among the smallest.
 */
export class SlowFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]) {
    const rank = ({ moduleId }: TestSpecification) => {
      const index = SLOW.findIndex((path) => moduleId.includes(path));
      return index === -1 ? SLOW.length : index;
    };
    return (await super.sort(files)).toSorted((a, b) => rank(a) - rank(b));
  }
}
