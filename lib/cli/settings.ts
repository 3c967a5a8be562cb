import { hasCode } from '../errors.js';
import { readOptions } from '../options/env/options.js';
import { variableNamed, Variables, type Environment } from '../options/env/variables.js';
import { warningsAbout } from '../options/env/warnings.js';
import { invalidOptions } from '../options/rules.js';
import type { KafkaBatchClientOptions } from '../options/types.js';
import { CONNECTION_FLAGS } from './grammar.js';

/** The connection options from the variables, with the flags in place of theirs. */
export function connectionOptions(
  flags: ReadonlyMap<string, string>,
  env: Environment,
  warn: (message: string) => void,
): KafkaBatchClientOptions {
  const overrides = [...flags].flatMap(([name, value]) => {
    const variables = CONNECTION_FLAGS[name]?.variables;
    return variables ? [{ name, value, variables }] : [];
  });
  const voided = new Set<string | undefined>(overrides.flatMap(({ variables }) => variables));
  const merged = Object.fromEntries([
    ...Object.entries(env).filter(([name]) => !voided.has(variableNamed(name))),
    ...overrides.map(({ variables, value }) => [variables[0], value] as const),
  ]);
  try {
    const variables = new Variables(merged);
    for (const { variable, message } of warningsAbout(variables)) {
      // No command joins the group that the variables name.
      if (!variable?.startsWith('KAFKA_GROUP_')) warn(message);
    }
    const { client, producer } = readOptions(variables);
    return {
      // Somebody is waiting, so an absent broker is reported within seconds.
      client: { clientId: 'nest-kafka', connectionTimeout: 5000, retry: { retries: 3 }, ...client },
      producer,
      deliveryTimeoutMs: 60_000,
    };
  } catch (error) {
    if (!hasCode(error, 'INVALID_OPTIONS')) throw error;
    const asTyped = (variable: string): string => {
      const flag = overrides.find(({ variables }) => variables[0] === variable);
      if (flag) return `--${flag.name}`;
      return variable === 'KAFKA_BROKERS' ? 'KAFKA_BROKERS (or --brokers)' : variable;
    };
    throw invalidOptions(error.message.replace(/\bKAFKA_\w+/g, asTyped));
  }
}
