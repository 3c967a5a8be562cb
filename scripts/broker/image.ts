import { commonProperties, JVM_FLAGS } from './settings.js';
import type { LaunchOptions, Properties } from './settings.js';

/** The port for clients inside the container. */
export const CLIENT_PORT = 9092;

/** What Kafka logs once it serves. */
export const STARTED = /Kafka Server started/;

/** The variables that make the apache/kafka image a lone broker, which clients reach at `address`. */
export function imageEnvironment(address: string, options: LaunchOptions): Record<string, string> {
  const properties: Properties = {
    // Once one property is set, the image drops all of its own.
    ...commonProperties(1),
    'node.id': 1,
    'controller.quorum.voters': '1@localhost:9093',
    // The published address does not exist inside the container, so the broker has its own.
    listeners: `CLIENT://:${CLIENT_PORT},CONTROLLER://localhost:9093,INTERNAL://localhost:9094`,
    'advertised.listeners': `CLIENT://${address},INTERNAL://localhost:9094`,
    'listener.security.protocol.map': 'CLIENT:PLAINTEXT,CONTROLLER:PLAINTEXT,INTERNAL:PLAINTEXT',
    'inter.broker.listener.name': 'INTERNAL',
    ...options.properties,
  };
  const variables = Object.entries(properties).map(
    ([name, value]) => [variableFor(name), String(value)] as const,
  );
  const flags = JVM_FLAGS[options.tuning ?? 'start-up'];
  const isOfHeap = (flag: string): boolean => flag.startsWith('-Xm');
  return {
    ...Object.fromEntries(variables),
    KAFKA_HEAP_OPTS: flags.filter(isOfHeap).join(' '),
    KAFKA_JVM_PERFORMANCE_OPTS: flags.filter((flag) => !isOfHeap(flag)).join(' '),
  };
}

/** The image's spelling of a broker property. */
function variableFor(property: string): string {
  const spelt = property.replaceAll('_', '__').replaceAll('-', '___').replaceAll('.', '_');
  return `KAFKA_${spelt.toUpperCase()}`;
}
