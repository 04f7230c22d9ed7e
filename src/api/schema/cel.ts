// Building blocks for the CEL rules with which the API server refuses a bad object.
//
// The rules are not restated as zod refinements. The server is the one judge, so the operator can
// read whatever it accepted.

export interface Rule {
  rule: string;
  /** States the rule and the fix. The API reference quotes it. */
  message: string;
  /** The same message, with the offending value in it. */
  messageExpression?: string;
  fieldPath?: string;
  /** The rule also applies to a new object, where `oldSelf` has no value. */
  optionalOldSelf?: true;
  reason?: 'FieldValueRequired' | 'FieldValueForbidden';
}

export const RULES_KEY = 'x-kubernetes-validations';

/** An argument for a schema's `.meta()`. */
export function rules(...list: Rule[]): { [RULES_KEY]: Rule[] } {
  return { [RULES_KEY]: list };
}

export function matches(text: string, pattern: RegExp): string {
  return `${text}.matches(r'${pattern.source}')`;
}

/**
 * Logical implication. The premise keeps a value that another rule refuses away from functions that
 * would fail on it.
 */
export function implies(premise: string, conclusion: string): string {
  return `(!(${premise}) || ${conclusion})`;
}

/** Evaluates `value` once, for `test` to use by name. The server's CEL has no `let`. */
export function bind(name: string, value: string, test: string): string {
  return `[${value}].all(${name}, ${test})`;
}

/**
 * A message with `%s` for each value. Unlike `+`, `format` has a cost that the server can bound
 * whatever the values are.
 */
export function say(template: string, ...values: string[]): string {
  return `${JSON.stringify(template)}.format([${values.join(', ')}])`;
}

interface EveryItem {
  list: string;
  /** A test of `item`. */
  holds: string;
  message: string;
  /** Builds the message that names the first item to fail. */
  blame: (culprit: string) => string;
}

export function everyItem({ list, holds, message, blame }: EveryItem): Rule {
  return {
    rule: `${list}.all(item, ${holds})`,
    message,
    messageExpression: blame(`${list}.filter(item, !(${holds}))[0]`),
  };
}

/**
 * No two items of the list share a name. A list of type `set` or `map` would enforce that too, but
 * its error would not say how to fix it.
 */
export function uniqueNames(noun: string, nameOf: (item: string) => string, fix: string): Rule {
  return everyItem({
    list: 'self',
    holds: `self.exists_one(other, ${nameOf('other')} == ${nameOf('item')})`,
    message: `no ${noun} may be listed twice: ${fix}`,
    blame: (culprit) => say(`${noun} %s is listed twice: ${fix}`, nameOf(culprit)),
  });
}
