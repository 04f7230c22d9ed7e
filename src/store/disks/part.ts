import { storePart } from '../db/part.js';
import { discardDisks, releaseDiscardedDisks, writeConsents } from './discards.js';
import { discardRetainedDisks, readRetainedDisks } from './retained.js';

export const diskStore = storePart(({ read, write, transact }) => ({
  recordConsents: write(writeConsents),
  discard: transact(discardDisks, ({ namespace }) => namespace),
  release: transact(releaseDiscardedDisks),
  retained: read(readRetainedDisks),
  discardRetained: transact(discardRetainedDisks),
  doctor: {},
}));
