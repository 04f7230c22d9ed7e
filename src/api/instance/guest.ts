// What a guest boots, and what cloud-init tells it.
import { z } from 'zod';
import { rules } from '../schema/cel.js';
import { ObjectName, patterned } from '../schema/fields.js';
import { MAX_USER_DATA_BYTES } from '../vmm.js';

function checksum(program: string, digits: number): z.ZodString {
  const message = `must be the ${digits} hexadecimal digits that ${program} prints, with no prefix`;
  return patterned(new RegExp(`^[0-9a-fA-F]{${digits}}$`), 2 * digits, message);
}

export const ImageSource = z
  .object({
    url: patterned(
      // eslint-disable-next-line no-control-regex -- The database cannot store a NUL.
      /^(https?:[/][/][^/@ \x00]+|file:[/][/])[/][!-~]*$/,
      2048,
      'must be an https, http or file URL with a path, no credentials and no spaces, such as https://images.example/debian.qcow2',
    ).describe("Where to fetch it. The sled's administrator must have allowed the source."),
    sha256: checksum('sha256sum', 64)
      .optional()
      .describe(
        'The SHA-256 sum of the file at the URL, before any unpacking. Other content is refused. Set this or sha512.',
      ),
    sha512: checksum('sha512sum', 128)
      .optional()
      .describe('The SHA-512 sum of that file, in place of sha256.'),
  })
  .meta(
    rules({
      rule: 'has(self.sha256) != has(self.sha512)',
      message: 'set exactly one of sha256 and sha512',
    }),
  );
export type ImageSource = z.infer<typeof ImageSource>;

export const Kernel = z.object({
  image: ImageSource.describe('The Linux kernel.'),
  initrd: ImageSource.optional().describe('The initial RAM disk.'),
  args: patterned(/^\P{Cc}*$/u, 2048, 'must be one line, with no control characters')
    .default('')
    .describe("The kernel's command line, such as console=ttyS0."),
});

export const Hostname = patterned(
  /^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?([.][a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?)*$/,
  253,
  "must be a host name: lower-case letters, digits and '-', in parts of up to 63 joined by '.'",
);

/** The host name for an object's name, whose parts may be longer than the 63 that DNS allows. */
export function hostnameOf(name: string): string {
  const labels = name.split('.').map((label) => label.slice(0, 63).replace(/-+$/, ''));
  return labels.join('.');
}

export const CloudInit = z
  .object({
    userData: z
      .string()
      // Above the rule's limit, so that long text gets the rule's advice and not a bare length
      // error.
      .max(4 * MAX_USER_DATA_BYTES)
      .meta(
        rules({
          rule: `size(bytes(self)) <= ${MAX_USER_DATA_BYTES}`,
          message: 'must be at most 32 KiB: shorten it, or have it fetch the rest with #include',
        }),
      )
      .optional()
      .describe('The user data itself, up to 32 KiB. Whoever can read the Instance can read it.'),
    secretRef: z
      .object({
        name: ObjectName.describe("The Secret's name. The instance waits until it exists."),
        key: patterned(
          /^[-._a-zA-Z0-9]+$/,
          253,
          "must be a Secret's key: letters, digits, '-', '_' and '.'",
        ).describe('The key whose value is the user data, up to 32 KiB.'),
      })
      .optional()
      .describe('A Secret in this namespace that holds the user data. It is read at each start.'),
  })
  .meta(
    rules({
      rule: '!has(self.userData) || !has(self.secretRef)',
      message: 'set userData or secretRef, not both',
    }),
  );
export type CloudInit = z.infer<typeof CloudInit>;
