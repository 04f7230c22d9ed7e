// What would keep a dead host's guests from returning, or does so now.
import { SledReason } from '../../api/sled/reasons.js';
import { describeOutage, fencingReadiness } from '../../lifecycle/sled/power.js';
import type { Audit } from '../../store/recovery/audit.js';
import { type Finding, warning } from './finding.js';

const ON_PURPOSE: readonly string[] = [SledReason.FencingPaused, SledReason.Maintenance];

export function* checkFencing({ sleds }: Audit): Generator<Finding> {
  for (const sled of sleds) {
    if (sled.settings.policy === 'Expunged') continue;
    const outage = sled.outage && !sled.fenced ? describeOutage(sled.outage) : undefined;
    const { status, reason = '', message = '' } = outage ?? fencingReadiness(sled) ?? {};
    if (!outage && status !== 'False') continue;
    const finding = warning(
      `sled ${sled.name}`,
      outage ? message : `Its host would not be powered off if it fell silent. ${message}`,
    );
    yield ON_PURPOSE.includes(reason) ? { ...finding, severity: 'note' } : finding;
  }
}
