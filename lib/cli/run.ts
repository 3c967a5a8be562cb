import { hasCode, KafkaTransportError } from '../errors.js';
import type { Environment } from '../options/env/variables.js';
import { messageOf } from '../text.js';
import { parseArguments } from './arguments.js';
import type { Context } from './context.js';
import { EXIT } from './exit.js';
import type { CommandName } from './grammar.js';
import { help, version } from './help.js';
import { Output, OutputClosed } from './output.js';
import { connectionOptions } from './settings.js';

// Loaded on demand, so that help and mistakes do not wait for kafkajs.
const ACTIONS: Record<CommandName, () => Promise<(context: Context) => Promise<number>>> = {
  'dlq topics': async () => (await import('./topics.js')).topics,
  'dlq list': async () => (await import('./inspect.js')).list,
  'dlq show': async () => (await import('./inspect.js')).show,
  'dlq redrive': async () => (await import('./redrive.js')).redrive,
  'dlq dismiss': async () => (await import('./dismiss.js')).dismiss,
  lag: async () => (await import('./lag.js')).lag,
};

async function dispatch(
  args: readonly string[],
  env: Environment,
  out: Output,
  warn: (message: string) => void,
): Promise<number> {
  const request = parseArguments(args);
  if (request.kind === 'command') {
    const options = connectionOptions(request.flags, env, warn);
    const action = await ACTIONS[request.command]();
    return action({ ...request, options, out });
  }
  const text = request.kind === 'help' ? help(request.command) : version(process.argv[1] ?? '.');
  await out.lines(text.split('\n'));
  return EXIT.ok;
}

/** Runs a command line, and resolves with its exit code. */
export async function run(args: readonly string[], env: Environment): Promise<number> {
  const errors = new Output(process.stderr);
  const json = args.includes('--json');
  const warn = (message: string): void => {
    const written = json
      ? errors.json({ type: 'warning', message })
      : errors.lines([`nest-kafka: warning: ${message}`]);
    written.catch(() => undefined);
  };
  try {
    return await dispatch(args, env, new Output(process.stdout), warn);
  } catch (error) {
    if (error instanceof OutputClosed) return EXIT.ok;
    const message = messageOf(error);
    const code = [error, (error as Error).cause].find(
      (one) => one instanceof KafkaTransportError,
    )?.code;
    const written = json
      ? errors.json({ type: 'error', code, message })
      : errors.lines([`nest-kafka: ${message}`]);
    await written.catch(() => undefined);
    return hasCode(error, 'INVALID_OPTIONS', 'INVALID_TOPIC') ? EXIT.usage : EXIT.failed;
  }
}
