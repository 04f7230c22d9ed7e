// Why cloud-init would skip a guest's user data. The rules are those of cloud-init's
// `convert_string`, `type_from_starts_with` and part handlers. User data may be secret, so a cause
// never quotes it.
import { isUtf8 } from 'node:buffer';
import { gunzipSync } from 'node:zlib';
import { isMap, isScalar, Lexer, LineCounter, parseDocument, Parser } from 'yaml';
import { MAX_USER_DATA_BYTES } from '../../api/vmm.js';
import { codeOf } from '../../util/errors.js';

const BOM = Buffer.from('\uFEFF');
const GZIP = Buffer.from([0x1f, 0x8b]);

const HEADER =
  /^\s*(#cloud-config|#!|#include|#cloud-boothook|#part-handler|#upstart-job|## template: jinja)/i;
const MIME_HEADER_WITHIN = 4096;

/** Enough for some hundred settings. A block of text is one token, however long. */
const MAX_TOKENS = 4000;
const MAX_DEPTH = 32;

const SKIPS = 'cloud-init skips the user data';

/** Some editors begin a file with a byte-order mark, which would hide the header from cloud-init. */
export function withoutBom(data: Buffer): Buffer {
  return startsWith(data, BOM) ? data.subarray(BOM.length) : data;
}

/** The cause and its remedy, or undefined if cloud-init would use the data. Parts of an archive are not checked. */
export function whySkipped(data: Buffer): string | undefined {
  if (!startsWith(data, GZIP)) return checkBytes(data);
  try {
    return checkBytes(gunzipSync(data, { maxOutputLength: MAX_USER_DATA_BYTES }));
  } catch (error) {
    // What unpacks to more would take too long to check.
    if (codeOf(error) === 'ERR_BUFFER_TOO_LARGE') return undefined;
    return `${SKIPS}, because its gzip data is damaged. Compress it again, and keep it in a Secret.`;
  }
}

function checkBytes(data: Buffer): string | undefined {
  if (startsWith(data, BOM))
    return `${SKIPS}, because of a byte-order mark. Save it as UTF-8 without one.`;
  if (!isUtf8(data) || data.includes(0))
    return `${SKIPS}, because it is not UTF-8 text. It may be UTF-16, as PowerShell writes: save it as UTF-8.`;
  const text = data.toString();
  if (text.trim() === '' || isMime(text)) return undefined;
  if (!HEADER.test(text)) return explainMissingHeader(text);
  if (/^\s*#!/.test(text)) return checkScript(text);
  const isCloudConfig = /^\s*#cloud-config(?!-archive|-jsonp)/i.test(text);
  return isCloudConfig ? checkCloudConfig(text.replace(/\r\n?/g, '\n')) : undefined;
}

function explainMissingHeader(text: string): string {
  if (isEncoded(text))
    return `${SKIPS}, because it is base64 text. Give the text itself: only a Secret's data field is encoded, and only once.`;
  if (/^\s*(#\s*)?cloud[-_ ]?(config|init)/i.test(text))
    return `${SKIPS}, because its header is misspelled. Make the first line exactly #cloud-config, with no space.`;
  if (/^[ \t]*(#cloud-config|#!)/m.test(text))
    return `${SKIPS}, because something comes before its header. Make #cloud-config or #! the first line.`;
  return `${SKIPS}, because it has no header. Make the first line #cloud-config, or #! for a script. If the guest reads another format, such as Ignition, ignore this.`;
}

function isEncoded(text: string): boolean {
  if (!/^[\w+/=\s-]+$/.test(text)) return false;
  const decoded = withoutBom(Buffer.from(text, 'base64'));
  const inner = decoded.toString();
  return startsWith(decoded, GZIP) || HEADER.test(inner) || isMime(inner);
}

/** cloud-init itself turns CRLF into LF, if the first line ends so. */
function checkScript(text: string): string | undefined {
  if (!text.startsWith('#!'))
    return 'cloud-init cannot run the user data, because a blank line or a space comes before #!. Remove it.';
  const converted = /^[^\n]*\r\n/.test(text) ? text.replaceAll('\r\n', '\n') : text;
  if (/^[^\n]*\r|\r\n/.test(converted))
    return 'The script in the user data has carriage returns that cloud-init does not remove. End every line with LF.';
  return undefined;
}

/** Thousands of tokens would hold the event loop, and thousands of levels would overflow the stack. */
function isTooComplex(yaml: string): boolean {
  const parser = new Parser();
  let count = 0;
  for (const token of new Lexer().lex(yaml)) {
    Array.from(parser.next(token));
    if (++count > MAX_TOKENS || parser.stack.length > MAX_DEPTH) return true;
  }
  return false;
}

function checkCloudConfig(text: string): string | undefined {
  if (isTooComplex(text)) return undefined;
  const lineCounter = new LineCounter();
  const lineAt = (offset: number): number => lineCounter.linePos(offset).line;
  const options = { version: '1.1', uniqueKeys: false, prettyErrors: false, lineCounter } as const;
  const { contents, errors } = parseDocument(text, options);
  const [error] = errors;
  if (error)
    return `${SKIPS}, because it is not valid YAML at line ${lineAt(error.pos[0])}. Check it with \`cloud-init schema --config-file FILE\`.`;
  if (/^[ \t]*\u00A0/m.test(text))
    return 'cloud-init misreads the user data, because it is indented with no-break spaces. Use plain spaces.';
  if (contents === null && /^\s*#cloud-config.*:/i.test(text))
    return `${SKIPS}, because it is all on the header's line. In a manifest, write it after \`userData: |\`.`;
  if (contents === null || (isScalar(contents) && contents.value === null)) return undefined;
  if (!isMap(contents))
    return `${SKIPS}, because it is not a YAML mapping. Write each setting as \`key: value\`.`;

  const seen = new Set<unknown>();
  for (const { key } of contents.items) {
    if (!isScalar(key)) continue;
    if (seen.has(key.value))
      return `cloud-init skips part of the user data, because the key at line ${lineAt(key.range[0])} replaces an earlier one of that name. Merge the two.`;
    seen.add(key.value);
  }
  return undefined;
}

function isMime(text: string): boolean {
  return /mime-version:/i.test(text.slice(0, MIME_HEADER_WITHIN));
}

function startsWith(data: Buffer, prefix: Buffer): boolean {
  return data.subarray(0, prefix.length).equals(prefix);
}
