// A run that starts from a fresh adapter trains a job of its own, which is kept only while it is the site's job.

const TRIAL_JOB = /^trial-run:[0-9a-f]{8}:/;

/** Never the same twice, so that a run which is repeated finds nothing of its first attempt. */
export const newTrialJobId = (trial: string, run: number): string =>
  `trial-run:${crypto.randomUUID().slice(0, 8)}:${trial}:${run}`;

export const isTrialJob = (id: string | undefined): boolean => id !== undefined && TRIAL_JOB.test(id);
