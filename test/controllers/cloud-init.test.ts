import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { whySkipped, withoutBom } from '../../src/controllers/instance/cloud-init.js';

const BODY = 'password: swordfish\nruncmd:\n  - [echo, swordfish]\n';
const CONFIG = `#cloud-config\n${BODY}`;
const SCRIPT = '#!/bin/sh\necho swordfish\n';
const crlf = (text: string) => text.replaceAll('\n', '\r\n');
const judge = (data: string | Buffer) => whySkipped(withoutBom(Buffer.from(data)));

test.for<[string, string | Buffer]>([
  ['nothing', ' \n'],
  ['a cloud-config', CONFIG],
  ['a header alone', '#cloud-config\n'],
  ['a byte-order mark', `\uFEFF${CONFIG}`],
  ['CRLF', crlf(CONFIG)],
  ['bare CRs', CONFIG.replaceAll('\n', '\r')],
  ['a blank line before a header in capitals', `\n#Cloud-Config\n${BODY}`],
  [
    'a document marker, anchors and a binary',
    '#cloud-config\n---\na: &a {x: !!binary aGk=}\nb: {<<: *a}\n',
  ],
  ['a script', SCRIPT],
  ['a script with CRLF', crlf(SCRIPT)],
  ['an include', '#include\nhttps://example.test/more\n'],
  ['a boothook', `#cloud-boothook\n${SCRIPT}`],
  ['an archive', '#cloud-config-archive\n- content: hello\n'],
  ['a template', '## template: jinja\n#cloud-config\n{% if true %}\n'],
  ['MIME', `Content-Type: text/cloud-config\nMIME-Version: 1.0\n\n${BODY}`],
  ['YAML that is too deep to check', `#cloud-config\n${'['.repeat(3000)}`],
  ['YAML that is too long to check', `#cloud-config\n${']'.repeat(30_000)}`],
  ['gzip', gzipSync(CONFIG)],
  ['gzip that unpacks to too much to check', gzipSync(Buffer.alloc(10_000_000))],
])('no warning for %s', ([, data]) => {
  expect(judge(data)).toBeUndefined();
});

test.for<[string, string | Buffer]>([
  ['no header', BODY],
  ['no header', gzipSync(BODY)],
  ['Ignition, ignore this', '{"ignition": {"version": "3.4.0"}}'],
  ['misspelled', `# cloud-config\n${BODY}`],
  ['misspelled', `cloud-config\n${BODY}`],
  ['before its header', `---\n${CONFIG}`],
  ['base64', btoa(CONFIG)],
  ['base64', `${gzipSync(SCRIPT).toString('base64').replace(/.{20}/g, '$&\n')}\n`],
  ['UTF-16', Buffer.from(`\uFEFF${CONFIG}`, 'utf16le')],
  ['UTF-16', Buffer.from(CONFIG, 'utf16le')],
  ['not UTF-8', Buffer.from(`${CONFIG}fqdn: café\n`, 'latin1')],
  ['byte-order mark', gzipSync(`\uFEFF${CONFIG}`)],
  ['damaged', gzipSync(CONFIG).subarray(0, 20)],
  ['YAML at line 4', CONFIG.replace('  -', '\t-')],
  ['YAML at line 2', '#cloud-config\npassword: swordfish: x\n'],
  ['YAML at line 5', `${CONFIG}---\n${BODY}`],
  ['no-break spaces', '#cloud-config\nchpasswd:\n\u00A0\u00A0expire: false\n'],
  ["header's line", CONFIG.replaceAll('\n', ' ')],
  ['not a YAML mapping', '#cloud-config\n- swordfish\n'],
  ['key at line 5 replaces', `${CONFIG}runcmd: []\n`],
  ['before #!', `\n${SCRIPT}`],
  ['carriage returns', SCRIPT.replaceAll('\n', '\r')],
  ['carriage returns', `#!/bin/sh\n${crlf('echo swordfish\n')}`],
])('the warning says "%s", and quotes nothing', ([cause, data]) => {
  expect(judge(data)).toContain(cause);
  expect(judge(data)).not.toContain('swordfish');
});

test('any data gets a short answer', () => {
  const piece = fc.constantFrom(
    ...'[]{}:-?&*!|>"\'#%@ \t\n'.split(''),
    'swordfish',
    '['.repeat(9000),
  );
  const data = fc
    .array(piece, { size: 'medium' })
    .map((pieces) => `#cloud-config\n${pieces.join('')}`);
  fc.assert(
    fc.property(data, (text) => {
      expect(judge(text) ?? '').toMatch(/^((?!swordfish).){0,200}$/);
    }),
  );
});
