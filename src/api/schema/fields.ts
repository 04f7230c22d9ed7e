// Field types that several kinds use.
import { z } from 'zod';
import { implies, matches, rules, say } from './cel.js';
import { QUANTITY_MAX_LENGTH, QUANTITY_PATTERN } from './quantity.js';

export function patterned(pattern: RegExp, maxLength: number, message: string): z.ZodString {
  return z
    .string()
    .max(maxLength)
    .meta(rules({ rule: matches('self', pattern), message }));
}

export const ObjectName = patterned(
  /^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$/,
  253,
  "must name an object in this namespace: use lower-case letters, digits, '-' and '.', with a letter or digit at each end",
);

export const DiskName = patterned(
  /^[a-z0-9]([-a-z0-9]*[a-z0-9])?$/,
  63,
  "must be lower-case letters, digits and '-', with a letter or digit at each end, such as data-1",
);

export const PoolName = patterned(
  /^[A-Za-z0-9]([-_.A-Za-z0-9]*[A-Za-z0-9])?$/,
  63,
  "must be letters, digits, '-', '_' and '.', with a letter or digit at each end, such as nvme0",
);

export const LabelValue = patterned(
  /^([A-Za-z0-9]([-_.A-Za-z0-9]*[A-Za-z0-9])?)?$/,
  63,
  "must be a label value: letters, digits, '-', '_' and '.', with a letter or digit at each end",
);

export const LABEL_KEY_ADVICE =
  "up to 63 letters, digits, '-', '_' and '.' after an optional DNS prefix, such as topology.kubernetes.io/zone";

export function isLabelKey(text: string): string {
  return `!format.qualifiedName().validate(${text}).hasValue()`;
}

export const LabelKey = z
  .string()
  .max(317)
  .meta(rules({ rule: isLabelKey('self'), message: `must be a label key: ${LABEL_KEY_ADVICE}` }));

export const Timestamp = z.string().max(64).meta({ format: 'date-time' });

/** A size that the operator wrote. */
export const ReportedSize = z.string().max(QUANTITY_MAX_LENGTH);

/** A CEL test that must pass before `quantityOf` sees the value: see `QUANTITY_PATTERN`. */
export function isSize(value: string): string {
  return matches(`string(${value})`, QUANTITY_PATTERN);
}

export function quantityOf(value: string): string {
  return `quantity(string(${value}))`;
}

/** A size that a user writes. Numbers are let in so that `4096` gets advice, not a type error. */
export function sizeBetween(
  min: string,
  max: string,
  { orZero = false } = {},
): z.ZodType<string | number> {
  const range = `must be ${orZero ? '0, or ' : ''}from ${min} to ${max}`;
  const size = quantityOf('self');
  const inRange = `!${size}.isLessThan(quantity('${min}')) && !${size}.isGreaterThan(quantity('${max}'))`;
  const isZero = `${size}.compareTo(quantity('0')) == 0`;
  const lacksUnit = matches('string(self)', /^[1-9][0-9]{0,5}$/);
  const withUnit = say(
    `${range}, and a number with no unit counts bytes: write %sMi or %sGi`,
    'self',
    'self',
  );
  return z.union([z.int(), z.string()]).meta({
    'x-kubernetes-int-or-string': true,
    maxLength: QUANTITY_MAX_LENGTH,
    ...rules(
      {
        rule: isSize('self'),
        message:
          'must be a size such as 512Mi or 4Gi: a positive number with no exponent, then Ki, Mi, Gi, Ti or Pi (or k, M, G, T or P for powers of 1000)',
      },
      {
        rule: implies(isSize('self'), orZero ? `${isZero} || ${inRange}` : inRange),
        message: range,
        messageExpression: `${lacksUnit} ? ${withUnit} : '${range}'`,
      },
    ),
  });
}
