import { setTimeout as sleep } from 'node:timers/promises';
import { GenericContainer, getContainerRuntimeClient, Wait } from 'testcontainers';
import { withOutput } from './errors.js';
import { CLIENT_PORT, imageEnvironment, STARTED } from './image.js';
import { freePort } from './ports.js';
import { wakeCoordinators } from './probe.js';
import { printProgress, type LaunchOptions } from './settings.js';

const ANSWER_TIMEOUT_MS = 20_000;
const KEPT_OUTPUT_LENGTH = 64 * 1024;

/** The host on which containers publish their ports, if a Docker engine answers. */
export function dockerHost(): Promise<string | undefined> {
  return Promise.race([
    getContainerRuntimeClient().then(
      ({ info }) => info.containerRuntime.host.replace(/^localhost$/, '127.0.0.1'),
      () => undefined,
    ),
    sleep(ANSWER_TIMEOUT_MS, undefined, { ref: false }),
  ]);
}

class KafkaContainer extends GenericContainer {
  /** The port is chosen beforehand because the broker must advertise it. */
  publishedOn(host: string, port: number): this {
    this.withExposedPorts({ container: CLIENT_PORT, host: port });
    if (host === '127.0.0.1') {
      // testcontainers would publish it on every interface.
      this.hostConfig.PortBindings = {
        [`${CLIENT_PORT}/tcp`]: [{ HostIp: host, HostPort: String(port) }],
      };
    }
    return this;
  }
}

/** Should this process die first, the reaper container of testcontainers removes the broker. */
export async function startContainer(
  host: string,
  options: LaunchOptions & { version: string },
): Promise<{ brokers: string[]; stop(): Promise<void> }> {
  const { version, progress = printProgress } = options;
  const port = await freePort();
  const address = `${host}:${port}`;
  let output = '';
  const keep = (text: string | Buffer): void => {
    output = (output + text.toString()).slice(-KEPT_OUTPUT_LENGTH);
  };

  progress(`Starting Apache Kafka ${version} in Docker (the first run pulls its image)...`);
  const container = await new KafkaContainer(`apache/kafka:${version}`)
    .publishedOn(host, port)
    .withEnvironment(imageEnvironment(address, options))
    .withLogConsumer((stream) => stream.on('data', keep))
    .withWaitStrategy(Wait.forLogMessage(STARTED))
    .withStartupTimeout(180_000)
    .start()
    .catch((error: unknown) => {
      // testcontainers says only that its wait failed, and removes the container with its log.
      throw output && error instanceof Error ? withOutput(error.message, output, error) : error;
    });
  const stop = async (): Promise<void> => {
    await container.stop();
  };
  try {
    await wakeCoordinators([address]);
  } catch (cause) {
    // A failure to stop it must not hide why it is of no use.
    await stop().catch(() => undefined);
    throw new Error(`Its broker does not answer at ${address}: ${String(cause)}`, { cause });
  }
  return { brokers: [address], stop };
}
