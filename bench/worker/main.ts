// One contender doing one job, in a process that loads no other contender.
import type { Contender } from './contenders/contender.js';
import * as jobs from './jobs.js';
import { Meter } from './meter.js';
import type { Job, Message, Outcome, Task } from './protocol.js';

type Runners = { [Kind in Job['kind']]: (bench: jobs.Bench, job: Job<Kind>) => Promise<Outcome> };

process.on('disconnect', () => process.exit(1));

const { library, job, place, profile } = JSON.parse(process.argv[2] ?? '') as Task;
const { contender } = (await import(`./contenders/${library}.js`)) as { contender: Contender };
const runners: Partial<Runners> = {
  ...jobs,
  ...(library === 'ours' ? await import('./failure-jobs.js') : {}),
  ...(library === 'ours' ? await import('./group-jobs.js') : {}),
};

const run = runners[job.kind] as ((bench: jobs.Bench, job: Job) => Promise<Outcome>) | undefined;
if (!run) throw new Error(`${library} cannot do the job "${job.kind}"`);
const outcome = await run({ contender, place, meter: new Meter(profile) }, job);
process.send?.({ type: 'done', outcome } satisfies Message, () => process.exit(0));
