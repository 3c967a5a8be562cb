import kafkajs, { type KafkaConfig, type logCreator } from 'kafkajs';
import { messageOf, printable } from '../../../text.js';
import type { Log } from '../../driver.js';

const { ERROR, WARN, INFO, DEBUG } = kafkajs.logLevel;

/**
 * Our own lines, under `client.logLevel` and `client.logCreator`. They take the place of what
 * kafkajs's consumer and producer would log. With neither option, `fallback` gets them all.
 */
export function logAsConfigured(client: KafkaConfig, namespace: string, fallback: Log): Log {
  const { logCreator, logLevel = logCreator ? INFO : DEBUG } = client;
  const intoFallback: logCreator = () => (entry) =>
    fallback[methodOf(entry.level)](entry.log.message);
  const logger = new kafkajs.Kafka({
    brokers: [],
    logLevel,
    logCreator: logCreator ?? intoFallback,
  })
    .logger()
    .namespace(namespace);
  const writer = (method: keyof Log) => (message: string) => {
    try {
      logger[method === 'log' ? 'info' : method](message);
    } catch {
      // The user's function must not derail the work that is being logged.
      fallback[method](message);
    }
  };
  return {
    debug: writer('debug'),
    log: writer('log'),
    warn: writer('warn'),
    error: writer('error'),
  };
}

function methodOf(level: kafkajs.logLevel): keyof Log {
  if (level === ERROR) return 'error';
  if (level === WARN) return 'warn';
  return level === INFO ? 'log' : 'debug';
}

/** Sends kafkajs's log to ours. Its other fields are left out, as they can hold SASL exchanges. */
export function logInto(log: Log): logCreator {
  return (threshold) =>
    ({ namespace, level, log: entry }) => {
      // These layers log each error that they also throw, routine protocol answers included.
      const thrownToo = namespace === 'Connection' || namespace.startsWith('SaslAuthenticator');
      if (thrownToo && threshold !== DEBUG) return;
      const details = [entry.error, entry.broker].filter((part) => typeof part === 'string');
      const suffix = details.length > 0 ? ` (${details.join(', ')})` : '';
      const line = printable(`kafkajs ${namespace}: ${messageOf(entry.message)}${suffix}`);
      log[thrownToo ? 'debug' : methodOf(level)](line);
    };
}
