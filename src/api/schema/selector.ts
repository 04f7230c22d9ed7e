// The standard Kubernetes label selector.
import { z } from 'zod';
import { everyItem, implies, rules, say } from './cel.js';
import { isLabelKey, LABEL_KEY_ADVICE, LabelKey, LabelValue } from './fields.js';

const takesValues = "self.operator in ['In', 'NotIn']";
const hasValues = 'has(self.values) && size(self.values) > 0';

const Requirement = z
  .object({
    key: LabelKey.describe('The label to test.'),
    operator: z
      .enum(['In', 'NotIn', 'Exists', 'DoesNotExist'])
      .describe('How to test it. NotIn also matches where the label is absent.'),
    values: z
      .array(LabelValue)
      .max(64)
      .optional()
      .describe('The values for In and NotIn. The other operators take none.'),
  })
  .meta(
    rules(
      {
        rule: implies(takesValues, hasValues),
        fieldPath: '.values',
        message: 'In and NotIn need at least one value: add one, or use Exists or DoesNotExist',
      },
      {
        rule: implies(hasValues, takesValues),
        fieldPath: '.values',
        message: 'Exists and DoesNotExist take no values: remove them, or use In or NotIn',
      },
    ),
  );
type Requirement = z.infer<typeof Requirement>;

export const LabelSelector = z.object({
  matchLabels: z
    .record(z.string(), LabelValue)
    .meta({
      maxProperties: 64,
      ...rules(
        everyItem({
          list: 'self',
          holds: isLabelKey('item'),
          message: `each key must be a label key: ${LABEL_KEY_ADVICE}`,
          blame: (key) => say(`%s must be a label key: ${LABEL_KEY_ADVICE}`, key),
        }),
      ),
    })
    .optional()
    .describe('Labels that must all be present, with these values.'),
  matchExpressions: z
    .array(Requirement)
    .max(32)
    .optional()
    .describe('Tests of labels that must all pass.'),
});
export type LabelSelector = z.infer<typeof LabelSelector>;

type Labels = Readonly<Record<string, string>>;

/** `constructor` is a valid label key, and every plain object inherits one. */
function labelValue(labels: Labels, key: string): string | undefined {
  return Object.hasOwn(labels, key) ? labels[key] : undefined;
}

function meets({ key, operator, values = [] }: Requirement, labels: Labels): boolean {
  const value = labelValue(labels, key);
  switch (operator) {
    case 'In':
      return value !== undefined && values.includes(value);
    case 'NotIn':
      return value === undefined || !values.includes(value);
    case 'Exists':
      return value !== undefined;
    case 'DoesNotExist':
      return value === undefined;
  }
}

/** An absent or empty selector matches everything. */
export function matchesSelector(selector: LabelSelector | undefined, labels: Labels): boolean {
  if (!selector) return true;
  const { matchLabels = {}, matchExpressions = [] } = selector;
  return (
    Object.entries(matchLabels).every(([key, value]) => labelValue(labels, key) === value) &&
    matchExpressions.every((requirement) => meets(requirement, labels))
  );
}

const MAX_SHOWN_LENGTH = 256;

function formatRequirement({ key, operator, values = [] }: Requirement): string {
  switch (operator) {
    case 'In':
    case 'NotIn':
      return `${key} ${operator.toLowerCase()} (${values.join(',')})`;
    case 'Exists':
      return key;
    case 'DoesNotExist':
      return `!${key}`;
  }
}

/** The selector as `kubectl get --selector` takes it, for a message. A very long one is cut short. */
export function formatSelector(selector: LabelSelector | undefined): string {
  const { matchLabels = {}, matchExpressions = [] } = selector ?? {};
  const text = [
    ...Object.entries(matchLabels).map(([key, value]) => `${key}=${value}`),
    ...matchExpressions.map(formatRequirement),
  ].join(',');
  return text.length > MAX_SHOWN_LENGTH ? `${text.slice(0, MAX_SHOWN_LENGTH)}...` : text;
}
