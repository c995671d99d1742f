// The coordinator's configuration file: its flags by name, and the site's settings.
import { dirname, resolve } from 'node:path';
import { z } from 'zod';
import { registerMethod, resolveMethod } from '../../coordinator/planner/own/registry.js';
import { parseInput } from '../../shared/base/validation.js';
import { parseDocument, readText } from '../../shared/node/files.js';
import { type SettingsChange, settingsSchema } from '../../shared/protocol/settings.js';
import { siteSchema } from '../../shared/transport/subjects.js';

const portSchema = z.int().min(0).max(65_535);
const textSchema = z.string().min(1);

const hostingSchema = z
  .object({
    host: textSchema,
    port: portSchema,
    nats: textSchema,
    natsPort: portSchema,
    leafPort: portSchema.min(1),
    site: siteSchema,
    data: textSchema,
    credentials: textSchema,
    replicas: z.int().min(1).max(5),
    secure: z.boolean(),
    advertise: z.union([textSchema, z.array(textSchema).transform((names) => names.join(','))]),
    tlsCert: textSchema,
    tlsKey: textSchema,
  })
  .partial();
export type Hosting = z.output<typeof hostingSchema>;

const fileSchema = settingsSchema.extend({
  ...hostingSchema.shape,
  /** A name, or the path of the user's own method. */
  method: textSchema.optional(),
  ownMethods: z.array(textSchema).default([]),
});

/** Also registers the methods whose files it names. */
export async function readCoordinatorConfig(path: string): Promise<{ hosting: Hosting; settings: SettingsChange }> {
  const document = await parseDocument(await readText(path), path, fileSchema);
  const parsed = parseInput(fileSchema, document, path);
  const hosting = hostingSchema.parse(parsed);
  for (const name of ['data', 'credentials', 'tlsCert', 'tlsKey'] as const)
    if (hosting[name]) hosting[name] = resolve(dirname(path), hosting[name]);
  // Only what the file states: a default must not undo what was set on the dashboard.
  const stated = Object.entries(document as object).filter(([name]) => Object.hasOwn(settingsSchema.shape, name));
  for (const file of parsed.ownMethods) registerMethod(file, dirname(path));
  const method = parsed.method && resolveMethod(parsed.method, dirname(path));
  return { hosting, settings: { ...Object.fromEntries(stated), ...(method && { method }) } };
}
