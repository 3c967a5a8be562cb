import kafkajs from 'kafkajs';
import { KafkaBatchServer } from 'nestjs-kafka-transport';
import { ApiKey } from '../../support/proxy.js';
import { groupOf, LIMITS, logsOf, MANUAL, topicOf } from '../workload.js';
import { tapCommits } from './commit-tap.js';
import { addParticipant, commonOptions, gauge, hooks, main, settings, stamp } from './worker.js';
import type { Participant } from './worker.js';

const logOf = new Map(
  settings.routes.flatMap(logsOf).map((log) => [topicOf(settings.run, log), log]),
);
const located = ({ topic, partition, offset }) => ({ log: logOf.get(topic)!, partition, offset });
const GROUP_OPTIONS = {
  cooperative: {},
  eager: { partitionAssigners: [kafkajs.PartitionAssigners.roundRobin] },
  'KIP-848': { groupProtocol: 'consumer' },
  static: { groupInstanceId: settings.instanceId },
} as const;
const callKey = (topic: string, partition: number, offset: number, attempt: number) =>
  `${topic}/${partition}/${offset}/${attempt}`;

/** A server, which tells the history what it does. */
export class Member {
  #onClosed!: () => void;
  readonly server: KafkaBatchServer;
  readonly record: Participant['record'];
  /** How many revocations have ended. */
  assignment = 0;
  readonly closed = new Promise<void>((resolve) => (this.#onClosed = resolve));
  #closing = false;
  readonly #starts = new Map<string, number>();

  static async create(manualAck: boolean): Promise<Member> {
    return new Member(manualAck ? await addParticipant(MANUAL) : main, manualAck);
  }

  private constructor({ proxy, record }: Participant, manualAck: boolean) {
    this.record = record;
    // Later versions have no topic names for the tap to report.
    proxy.maxVersions.set(ApiKey.OffsetCommit, 9);
    this.server = new KafkaBatchServer({
      ...commonOptions,
      client: {
        ...commonOptions.client,
        socketFactory: (target) =>
          tapCommits(proxy.socketFactory(target), (commits) => {
            const offsets = commits.map((one) => ({ ...located(one), metadata: one.metadata }));
            record({ type: 'commit', offsets });
          }),
      },
      consumer: {
        ...commonOptions.consumer,
        ...GROUP_OPTIONS[settings.group],
        groupId: settings.run + (manualAck ? MANUAL : ''),
      },
      run: manualAck ? { autoCommit: false } : { autoCommitInterval: 100 },
      subscribe: { fromBeginning: true },
      maxConcurrency: LIMITS.maxConcurrency,
      maxBufferedBytes: LIMITS.maxBufferedBytes,
    });
    this.#watchCalls();
    this.#watchGroup(groupOf(settings.run, manualAck));
    this.#watchRecords();
    const sample = () => gauge('maxBufferedBytes', this.server.getHealth().bufferedBytes);
    // Only the main server has the bulk, which fills a buffer between two slower samples.
    setInterval(sample, manualAck ? 250 : 25).unref();
  }

  async close(app: { close(): Promise<unknown> }): Promise<void> {
    this.#closing = true;
    await app.close();
    this.#onClosed();
  }

  /** When the transport began the call. Nest's pipeline runs between that and the handler. */
  takeStart(...call: Parameters<typeof callKey>): number | undefined {
    const at = this.#starts.get(callKey(...call));
    this.#starts.delete(callKey(...call));
    return at;
  }

  /** Whether that assignment goes on, with no stop under way whose last commit may have gone. */
  isSettledIn(assignment: number): boolean {
    if (this.#closing || assignment !== this.assignment) return false;
    return this.server.getHealth().groups[0].state === 'joined';
  }

  #watchCalls(): void {
    this.server.use({
      call: ({ topic, partition, records, attempt }, run) => {
        this.#starts.set(callKey(topic, partition, records[0].offset, attempt), stamp());
        return run();
      },
      send: ({ kind, records }) => {
        if (kind !== 'reply') return undefined;
        const { id } = JSON.parse(String(records[0].value));
        return (failure) => failure ?? this.record({ type: 'replied', id });
      },
    });
  }

  #watchGroup(groupId: string): void {
    const { server, record } = this;
    let lastCommitFailed = false;
    hooks.onWarning.push((text) => {
      lastCommitFailed ||= text.startsWith(`The last commit of group ${groupId} `);
    });
    server.on('assigned', () => record({ type: 'assigned' }));
    server.on('revoked', ({ lost, partitions: revoked }) => {
      const partitions = revoked.map(({ topic, partition }) => ({
        log: logOf.get(topic)!,
        partition,
      }));
      record({ type: 'revoked', lost, clean: !lost && !lastCommitFailed, partitions });
      lastCommitFailed = false;
      this.assignment++;
    });
    server.on('committed', ({ offsets }) =>
      record({ type: 'committed', offsets: offsets.map(located) }),
    );
    server.on('crashed', ({ fatal, error }) => {
      if (fatal) record({ type: 'broken', text: `stopped for good: ${error.message}` });
    });
  }

  #watchRecords(): void {
    const { server, record } = this;
    server.on('dead-lettered', (event) =>
      record({ type: 'forwarded', to: 'dlq', ...located(event) }),
    );
    server.on('retried', (event) => {
      if (event.retryTopic) record({ type: 'forwarded', to: 'retry', ...located(event) });
    });
    server.on('skipped', ({ reason, topic }) =>
      record({ type: 'broken', text: `skipped records of ${topic}: ${reason}` }),
    );
  }
}
