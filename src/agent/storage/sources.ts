// Where images may come from. Users choose the URL and the agent fetches it from inside the host's
// network, so nothing is allowed but what the administrator listed.
import { realpath } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { UserError } from '../../util/errors.js';

const SCHEMES = ['http:', 'https:', 'file:'];
const MAX_SHOWN_LENGTH = 300;

/** Once decoded, what some server or other would take for a separator or for the parent. */
const AMBIGUOUS_SEGMENT = /[/\\\0]|^\.\.|%(2e|2f|5c|25)/i;

const LABELS = /^[\w-]+(\.[\w-]+)*$/;
/** At least two labels must follow it, so that nobody allows all of `.com` by a slip. */
const WILDCARD = /^https?:\/\/\*(?=\.[\w-]+\.[\w-])/;

export const ASK_FOR_SOURCE = "ask the administrator to add it to the agent's image sources";

/** A URL as a status may show it: without credentials, and without a query, which may be one. */
export function shown({ protocol, host, pathname }: URL): string {
  return `${protocol}//${host}${pathname}`.slice(0, MAX_SHOWN_LENGTH);
}

export class Sources {
  private readonly prefixes: readonly URL[];

  constructor(prefixes: readonly string[]) {
    this.prefixes = prefixes.map(parsePrefix);
  }

  /** Fetch only the URL that this returns: parsing has resolved its dot segments. */
  admit(text: string): URL {
    const url = parse(text);
    if (!url) throw new Error('the URL must be a valid http://, https:// or file:// URL');
    if (hasCredentials(url)) {
      throw new Error(`${shown(url)} has a user name or a password: use a URL without one`);
    }
    if (this.allows(url)) return url;
    throw new Error(`${shown(url)} is not an allowed image source: ${ASK_FOR_SOURCE}`);
  }

  admitRedirect(from: URL, location: string): URL {
    const url = parse(location, from);
    if (!url || url.protocol === 'file:' || hasCredentials(url)) {
      throw new Error('it redirects to something other than a plain http:// or https:// URL');
    }
    if (this.allows(url)) return url;
    throw new Error(`it redirects to ${shown(url)}, which is not allowed: ${ASK_FOR_SOURCE}`);
  }

  /** The `file://` sources, with the URL's own first: another one may be on a server that hangs. */
  folderPrefixes(url: URL): string[] {
    return this.prefixes
      .filter(({ protocol }) => protocol === 'file:')
      .sort((a, b) => Number(covers(b, url)) - Number(covers(a, url)))
      .map(({ href }) => href);
  }

  /** Whether a path with no symbolic link left in it lies in a `file://` source. */
  async holds(realPath: string): Promise<boolean> {
    for (const prefix of this.prefixes.filter(({ protocol }) => protocol === 'file:')) {
      const root = await realpath(fileURLToPath(prefix)).catch(() => undefined);
      if (root && startsWith(split(realPath), split(root))) return true;
    }
    return false;
  }

  private allows(url: URL): boolean {
    return this.prefixes.some((prefix) => covers(prefix, url));
  }
}

function covers(prefix: URL, url: URL): boolean {
  if (prefix.protocol !== url.protocol || !coversHost(prefix, url)) return false;
  // Where a whole server is allowed, no spelling of a path leads out of it.
  if (prefix.protocol !== 'file:' && prefix.pathname === '/') return true;
  const [outer, inner] = [segmentsOf(prefix), segmentsOf(url)];
  return outer !== undefined && inner !== undefined && startsWith(inner, outer);
}

/** `*.example.com` stands for every name that ends in `.example.com`. */
function coversHost(prefix: URL, url: URL): boolean {
  if (prefix.port !== url.port) return false;
  if (!prefix.hostname.startsWith('*.')) return prefix.hostname === url.hostname;
  const suffix = prefix.hostname.slice(1);
  return url.hostname.endsWith(suffix) && LABELS.test(url.hostname.slice(0, -suffix.length));
}

function parsePrefix(text: string, index: number): URL {
  const url = parse(text);
  const isPlain = url && !hasCredentials(url) && url.search === '' && url.hash === '';
  if (isPlain && segmentsOf(url) && !url.href.replace(WILDCARD, '').includes('*')) return url;
  throw new UserError(
    `Image source ${url ? shown(url) : `number ${index + 1}`} must be a prefix such as ` +
      'https://images.example.com/vm/, https://*.example.com/ or file:///srv/images, ' +
      'with no credentials, query or other wildcard.',
  );
}

function parse(text: string, base?: URL): URL | undefined {
  if (!URL.canParse(text, base?.href)) return undefined;
  const url = new URL(text, base);
  const isRemoteFile = url.protocol === 'file:' && url.host !== '';
  return SCHEMES.includes(url.protocol) && !isRemoteFile ? url : undefined;
}

function hasCredentials({ username, password }: URL): boolean {
  return username !== '' || password !== '';
}

/** `undefined` if the path can be read in more than one way. */
function segmentsOf({ pathname }: URL): string[] | undefined {
  try {
    const segments = split(pathname).map(decodeURIComponent);
    return segments.some((segment) => AMBIGUOUS_SEGMENT.test(segment)) ? undefined : segments;
  } catch {
    return undefined;
  }
}

/** Empty segments are kept, but for a last one: to an object store, `//a` is not `/a`. */
function split(path: string): string[] {
  return path.replace(/\/$/, '').split('/');
}

function startsWith(segments: readonly string[], prefix: readonly string[]): boolean {
  return prefix.every((segment, index) => segments[index] === segment);
}
