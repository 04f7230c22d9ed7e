// What the commands share: flags that are also variables, value parsers and signal handling.
import { setMaxListeners } from 'node:events';
import { Argument, InvalidArgumentError, Option } from 'commander';
import { LOG_LEVELS } from '../util/log.js';

/** A flag that can also be set by its variable: `--watch-interval` by `SLEDYARD_WATCH_INTERVAL`. */
export function flag(flags: string, description: string): Option {
  const option = new Option(flags, description);
  return option.env(`SLEDYARD_${option.name().toUpperCase().replaceAll('-', '_')}`);
}

/** A switch that takes `--name`, `--name=true` and `--name=false`, as Kubernetes' own do. */
export function booleanFlag(name: string, description: string, initial: boolean): Option {
  return flag(`${name} [true|false]`, description)
    .preset('true')
    .argParser(parseBoolean)
    .default(initial);
}

/** A flag such as `90s` or `1h30m`, read as milliseconds. */
export function durationFlag(
  name: string,
  description: string,
  initial: string,
  least = '0s',
): Option {
  const parse = (text: string): number => {
    const ms = parseDuration(text);
    if (ms < parseDuration(least)) throw new InvalidArgumentError(`Use ${least} or more.`);
    return ms;
  };
  return flag(`${name} <duration>`, description).argParser(parse).default(parse(initial), initial);
}

export function logLevelFlag(): Option {
  return flag('--log-level <level>', 'how much to log').choices(LOG_LEVELS).default('info');
}

function parseBoolean(text: string): boolean {
  if (text !== 'true' && text !== 'false') throw new InvalidArgumentError('Use true or false.');
  return text === 'true';
}

const UNIT_MS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };
// Node's timers overflow after 24 days.
const MAX_DURATION_MS = 500 * 3_600_000;

export function parseDuration(text: string): number {
  if (!/^(0|(\d+(\.\d+)?(ms|s|m|h))+)$/.test(text)) {
    throw new InvalidArgumentError('Use a number and a unit, such as 500ms, 10s, 5m or 1h30m.');
  }
  const ms = [...text.matchAll(/([\d.]+)(ms|s|m|h)/g)].reduce(
    (sum, [, amount, unit = '']) => sum + Number(amount) * (UNIT_MS[unit] ?? 0),
    0,
  );
  if (ms > MAX_DURATION_MS) throw new InvalidArgumentError('Use 500h or less.');
  return Math.round(ms);
}

export function parseCount(text: string): number {
  if (!/^[1-9]\d{0,8}$/.test(text)) throw new InvalidArgumentError('Use a whole number above 0.');
  return Number(text);
}

/** `least` is 0 for a flag where 0 asks for any free port. */
export function portParser(least: 0 | 1 = 1): (text: string) => number {
  return (text) => {
    if (isPort(text) && Number(text) >= least) return Number(text);
    const orAny = least === 0 ? ', or 0 for any free one' : '';
    throw new InvalidArgumentError(`Use a port from 1 to 65535${orAny}.`);
  };
}

function isPort(text: string): boolean {
  return /^\d{1,5}$/.test(text) && Number(text) <= 65_535;
}

/** For a flag that takes a comma-separated list, and may be repeated. */
export function listOf<T>(parse: (text: string) => T): (text: string, earlier?: T[]) => T[] {
  return (text, earlier = []) => {
    const items = text.split(',').map((item) => item.trim());
    return [...earlier, ...items.filter(Boolean).map((item) => parse(item))];
  };
}

export function instanceArgument(): Argument {
  const description = 'the instance; a bare name is in the namespace default';
  return new Argument('<namespace/name>', description).argParser(parseInstanceName);
}

export function parseInstanceName(text: string): { namespace: string; name: string } {
  const [, namespace = 'default', name] = /^(?:([^/]{1,63})\/)?([^/]{1,253})$/.exec(text) ?? [];
  if (name === undefined) throw new InvalidArgumentError('Use NAMESPACE/NAME, or NAME.');
  return { namespace, name };
}

export interface ListenAddress {
  readonly host: string;
  readonly port: number;
}

/** Reads `127.0.0.1:8080`, `[::1]:8080`, or `:8080` for every IPv4 address. */
export function parseListenAddress(text: string): ListenAddress {
  const [, bracketed, plain, port = ''] = /^(?:\[(.+)\]|([^:]*)):(\d+)$/.exec(text) ?? [];
  if (!isPort(port)) {
    throw new InvalidArgumentError('Use HOST:PORT, such as 127.0.0.1:8080, or :8080.');
  }
  return { host: bracketed ?? (plain || '0.0.0.0'), port: Number(port) };
}

/** Aborts on SIGINT, SIGTERM or SIGHUP. Repeats are ignored: npm forwards a Ctrl-C once more. */
export function shutdownSignal(): AbortSignal {
  const controller = new AbortController();
  setMaxListeners(0, controller.signal);
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, () => controller.abort());
  return controller.signal;
}
