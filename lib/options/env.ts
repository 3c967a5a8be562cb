import { Logger } from '@nestjs/common';
import { readOptions, type KafkaEnvOptions } from './env/options.js';
import { Variables, type Environment } from './env/variables.js';
import { warningsAbout } from './env/warnings.js';

export type { KafkaEnvOptions };

/** An app often reads its environment once for the server, and once for each client. */
const warned = new WeakMap<Environment, Set<string>>();

/** Options for the server and the client, from `KAFKA_*` variables. */
export function kafkaOptionsFromEnv(env: Environment = process.env): KafkaEnvOptions {
  const variables = new Variables(env);
  const logged = warned.get(env) ?? new Set();
  warned.set(env, logged);
  // First, because a warning often explains the error that follows.
  for (const { message } of warningsAbout(variables)) {
    if (!logged.has(message)) new Logger('kafkaOptionsFromEnv').warn(message);
    logged.add(message);
  }
  return readOptions(variables);
}
