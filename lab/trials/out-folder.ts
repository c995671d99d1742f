// A folder of results belongs to one trial. That is how the same command resumes, and why none is ever overwritten.

import { randomBytes } from 'node:crypto';
import { createWriteStream, existsSync, readdirSync, statSync } from 'node:fs';
import { mkdir, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { z } from 'zod';
import { FURTHER_FILE, TRIAL_FILES, trialIdSchema } from '../../shared/api/trial.js';
import { type Summary, summarySchema } from '../../shared/api/trial-findings.js';
import { InputError } from '../../shared/base/errors.js';
import { readDocument, writeFileAtomic } from '../../shared/node/files.js';
import { versionOneSchema } from '../../shared/planning/scenario.js';

const CLAIM_FILE = '.trial.json';
const SUMMARY_FILE = 'summary.json';
const claimSchema = z.object({ version: versionOneSchema, id: trialIdSchema, digest: z.string().optional() });
type Claim = z.infer<typeof claimSchema>;

export type FileSource = (name: string) => Promise<AsyncIterable<string | Uint8Array>>;

/** Such as `cuts-20260309-5f2c`. */
export function newTrialId(name: string): string {
  const words = name
    .normalize('NFKD')
    .replace(/\p{M}/gu, '')
    .toLowerCase()
    .match(/[a-z0-9]+/g) ?? ['trial'];
  const day = new Date().toISOString().slice(0, 10).replaceAll('-', '');
  return [words.slice(0, 2).join('-').slice(0, 40), day, randomBytes(2).toString('hex')].join('-');
}

export const hasResults = (folder: string): boolean => TRIAL_FILES.some((name) => existsSync(join(folder, name)));

function refuseToOverwrite(folder: string, names: string[]): void {
  const taken = names.find((name) => existsSync(join(folder, name)));
  if (taken)
    throw new InputError(`${folder} already holds a ${taken}, which would be overwritten. Choose another --out.`);
}

/** The folder's claim, which must pass `isOurs`. Undefined for a folder that is free. */
export async function readClaim(folder: string, isOurs: (claim: Claim) => boolean): Promise<Claim | undefined> {
  if (existsSync(folder) && !statSync(folder).isDirectory())
    throw new InputError(`${folder} is a file. Name a folder with --out.`);
  const path = join(folder, CLAIM_FILE);
  const claim = existsSync(path) ? await readDocument(path, claimSchema) : undefined;
  if (claim && !isOurs(claim))
    throw new InputError(
      `${folder} belongs to trial ${claim.id}, which is another trial or was started from other files. Choose another --out.`,
    );
  const isResult = (name: string): boolean => FURTHER_FILE.test(name) || TRIAL_FILES.some((each) => each === name);
  if (!claim && existsSync(folder)) refuseToOverwrite(folder, readdirSync(folder).filter(isResult));
  return claim;
}

export function writeClaim(folder: string, id: string, digest?: string): void {
  writeFileAtomic(join(folder, CLAIM_FILE), `${JSON.stringify({ version: 1, id, digest })}\n`);
}

export function dropClaim(folder: string): Promise<void> {
  return rm(join(folder, CLAIM_FILE), { force: true });
}

/** No file is replaced until all have arrived. */
export async function writeResults(folder: string, open: FileSource): Promise<Summary> {
  await mkdir(folder, { recursive: true });
  const partial = (name: string): string => join(folder, `.partial.${name}`);
  const fetched: string[] = [];
  const fetch = async (name: string): Promise<void> => {
    fetched.push(name);
    await pipeline(await open(name), createWriteStream(partial(name)));
  };
  try {
    for (const name of TRIAL_FILES) await fetch(name);
    const summary = await readDocument(partial(SUMMARY_FILE), summarySchema);
    const { files = [] } = summary;
    // The folder of an earlier release's trial may hold a table or a plot that its owner made.
    const earlier = await readDocument(join(folder, SUMMARY_FILE), summarySchema).catch(() => undefined);
    if (earlier && !earlier.files) refuseToOverwrite(folder, files);
    for (const name of files) await fetch(name);
    for (const name of fetched) await rename(partial(name), join(folder, name));
    return summary;
  } finally {
    await Promise.all(fetched.map((name) => rm(partial(name), { force: true })));
  }
}
