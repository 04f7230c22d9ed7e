// An instance's rows of `interfaces`, as its record shows them.
import { z } from 'zod';
import { type InstanceRecord, InterfaceRecord } from '../../lifecycle/instance/record.js';

export const InterfaceRow = z.object({
  slot: z.number(),
  interface: InterfaceRecord,
  isNextOnly: z.boolean().optional(),
  next: z
    .array(InterfaceRecord.pick({ subnetId: true, mac: true, ipv4: true, ipv6: true }))
    .optional(),
});
type InterfaceRow = z.infer<typeof InterfaceRow>;

export function interfacesOf(
  unordered: readonly InterfaceRow[],
): Pick<InstanceRecord, 'interfaces' | 'nextInterfaces'> {
  const rows = unordered.toSorted((a, b) => a.slot - b.slot);
  const interfaces = rows.filter(({ isNextOnly }) => !isNextOnly).map((row) => row.interface);
  // Each of the next interfaces' addresses is in some row, which brings the facts of its subnet.
  const nextInterfaces = rows[0]?.next?.flatMap((one) => {
    const sibling = rows.find((row) => row.interface.subnetId === one.subnetId)?.interface;
    if (!sibling) return [];
    const { subnet, families, network } = sibling;
    return { ...one, subnet, families, network };
  });
  return nextInterfaces ? { interfaces, nextInterfaces } : { interfaces };
}
