import { constants } from 'node:os';
import type { ChangeOptions, ChangeResult } from '../dead-letters/types.js';
import { messageOf } from '../text.js';
import { queryOf, read, type Context } from './context.js';
import { EXIT } from './exit.js';
import { count, positionText } from './format.js';
import { OutputClosed } from './output.js';
import { ProgressBar } from './progress-bar.js';
import { parseCount } from './values.js';

const SIGNALS = ['SIGINT', 'SIGTERM'] as const;

/** What `dlq redrive` and `dlq dismiss` do differently. */
export interface ChangeCommand<Result> {
  /** The `type` of its JSON. */
  readonly name: string;
  readonly verb: { readonly base: string; readonly past: string; readonly gerund: string };
  run(request: ChangeOptions & { onProgress(progress: Result): void }): Promise<Result>;
  done(result: Result): number;
  /** The lines that follow the count. */
  details?(result: Result): string[];
}

/** The journal cannot tell a second run what a first one has sent again. */
function startFlag(flags: Context['flags'], next: ChangeResult['next']): string | undefined {
  return flags.has('again') && next ? `--start ${positionText(next)}` : undefined;
}

function report<Result extends ChangeResult>(
  { flags }: Context,
  command: ChangeCommand<Result>,
  result: Result,
  interrupted: boolean,
): string[] {
  const { alreadySent, alreadyDismissed, failed, failures, next } = result;
  const { base, past } = command.verb;
  const did = flags.has('dry-run')
    ? `Dry run: would ${base}`
    : past.replace(/./, (c) => c.toUpperCase());
  const start = startFlag(flags, next);
  const stopped = interrupted ? 'Interrupted' : 'Stopped at --limit';
  return [
    `${did} ${count(command.done(result), 'record')}.`,
    ...(command.details?.(result) ?? []),
    alreadySent > 0 && `Passed over ${alreadySent} sent by another run.`,
    alreadyDismissed > 0 && `Passed over ${alreadyDismissed} dismissed.`,
    failed > 0 && `Left ${failed} that cannot be ${past}:`,
    ...failures.map((failure) => `  ${positionText(failure)}  ${failure.reason}`),
    failed > failures.length && `  … and ${failed - failures.length} more`,
    next !== undefined && `${stopped}. Run it again${start ? ` with ${start}` : ''} to go on.`,
  ].filter((line) => line !== false);
}

/** Runs the command with a progress bar until it ends or a signal stops it, and reports. */
export async function runChange<Result extends ChangeResult>(
  context: Context,
  command: ChangeCommand<Result>,
): Promise<number> {
  const { flags, out } = context;
  const dryRun = flags.has('dry-run');
  const request = {
    ...queryOf(context),
    limit: read(context, 'limit', parseCount),
    dryRun,
    transactional: !flags.has('no-transaction'),
  };
  const bar = new ProgressBar(process.stderr, process.env.TERM);
  const stop = new AbortController();
  // With no listener left, a second signal ends the process at once.
  const unlisten = (): void => {
    for (const name of SIGNALS) process.off(name, onSignal);
  };
  const onSignal = (name: NodeJS.Signals): void => {
    unlisten();
    stop.abort(128 + constants.signals[name]);
  };
  for (const name of SIGNALS) process.on(name, onSignal);

  let done = 0;
  let next: ChangeResult['next'];
  const onProgress = (progress: Result): void => {
    done = command.done(progress);
    next = progress.next;
    bar.update(progress, `${done} ${command.verb.past}`);
  };
  const result = await command
    .run({ ...request, signal: stop.signal, onProgress })
    .catch((cause: unknown) => {
      if (done === 0 || dryRun) throw cause;
      const message = `Stopped after ${command.verb.gerund} ${count(done, 'record')}. ${messageOf(cause)}`;
      const start = startFlag(flags, next);
      throw new Error(start ? `${message} Go on with ${start}.` : message, { cause });
    })
    .finally(() => {
      unlisten();
      bar.clear();
    });

  const interrupted = stop.signal.aborted && result.scanned < result.total;
  try {
    if (flags.has('json')) await out.json({ type: command.name, dryRun, interrupted, ...result });
    else await out.lines(report(context, command, result, interrupted));
  } catch (error) {
    // The exit code still has to tell how the run went.
    if (!(error instanceof OutputClosed)) throw error;
  }
  if (interrupted) return stop.signal.reason as number;
  return result.failed > 0 ? EXIT.incomplete : EXIT.ok;
}
