// An instance's disks, and the rules that keep an edit from destroying data.
import { z } from 'zod';
import {
  bind,
  everyItem,
  implies,
  matches,
  type Rule,
  rules,
  say,
  uniqueNames,
} from '../schema/cel.js';
import { DiskName, isSize, quantityOf, sizeBetween } from '../schema/fields.js';
import { QUANTITY_PATTERN } from '../schema/quantity.js';
import { ImageSource } from './guest.js';

const Disk = z.object({
  name: DiskName.describe('Identifies the disk within the instance. A new name is a new disk.'),
  size: sizeBetween('1Mi', '1Pi').describe(
    'The size, such as 20Gi, rounded up to a MiB. Once the disk exists, it can grow but never shrink.',
  ),
  class: z
    .enum(['Local', 'Shared'])
    .default('Local')
    .describe(
      'Where the data lives. A Local disk is on a pool of one sled, and pins the instance there. A Shared disk is in a directory that sleds share, so the instance can start on any of those.',
    ),
  image: ImageSource.optional().describe(
    'A raw or qcow2 image, which may be compressed with xz, gzip or zstd. It fills the disk when that is created. Without one it starts blank. An edit leaves a disk that exists as it is.',
  ),
});

export const Disks = z
  .array(Disk)
  .max(12)
  .meta(rules(uniqueNames('disk', (disk) => `${disk}.name`, 'give each disk its own name')));

/** It sits on the spec, whose lists default to empty, so removing `disks` is caught too. */
export const DISK_REMOVAL_RULE: Rule = {
  ...everyItem({
    list: 'oldSelf.disks',
    holds: 'item.name in self.discardDisks || self.disks.exists(disk, disk.name == item.name)',
    message: 'a disk can be removed or renamed only if spec.discardDisks names it',
    blame: (disk) =>
      say(
        'removing or renaming disk %s destroys its data: keep it, or add %s to spec.discardDisks',
        `${disk}.name`,
        `${disk}.name`,
      ),
  }),
  fieldPath: '.disks',
  reason: 'FieldValueForbidden',
};

const REPLACE = 'replace it with a disk of another name';

/** Whether `test` holds of the disk that exists under `item`'s name, if one does. It is called `made`. */
function ofExisting(test: string): string {
  return `oldSelf.status.disks.all(made, ${implies('made.name == item.name', test)})`;
}

/**
 * Edited disks are judged by those that exist, which the status lists. So a size or a class that was
 * never reached can be taken back. An edit that overtakes the status shows as `SpecIgnored`.
 */
function forEditedDisks(holds: string, message: string, blame: (disk: string) => string): Rule {
  const { rule, ...messages } = everyItem({
    list: 'self.spec.disks',
    holds: `item in oldSelf.spec.disks || ${holds}`,
    message,
    blame,
  });
  return {
    ...messages,
    rule: implies('has(self.spec) && has(oldSelf.status.disks)', rule),
    fieldPath: '.spec.disks',
    reason: 'FieldValueForbidden',
  };
}

/** Sizes are rounded up to a MiB. */
const noSmaller = bind(
  'limit',
  `${quantityOf('item.size')}.add(quantity('1Mi'))`,
  ofExisting(
    implies(matches('made.size', QUANTITY_PATTERN), 'limit.isGreaterThan(quantity(made.size))'),
  ),
);

export const EXISTING_DISK_RULES: Rule[] = [
  forEditedDisks(
    implies(isSize('item.size'), noSmaller),
    `a disk that exists cannot shrink: keep its size, or ${REPLACE}`,
    (disk) => {
      const existing = `[${disk}].map(disk, oldSelf.status.disks.filter(made, made.name == disk.name)[0])[0]`;
      return say(
        `disk %s cannot shrink: keep its size at %s or more, or ${REPLACE}`,
        `${disk}.name`,
        `${existing}.size`,
      );
    },
  ),
  forEditedDisks(
    ofExisting("(item.class == 'Shared') == has(made.sharedStore)"),
    `a disk that exists cannot change its class: ${REPLACE}`,
    (disk) => say(`disk %s cannot change its class: ${REPLACE}`, `${disk}.name`),
  ),
];
