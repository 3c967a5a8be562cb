export type Properties = Record<string, string | number | boolean>;
export type Progress = (line: string) => void;

export interface LaunchOptions {
  /** Default: `KAFKA_VERSION`, or 4.4.0. */
  version?: string;
  /** Broker properties; they win over the launcher's own. */
  properties?: Properties;
  /** `'start-up'` (default) suits tests; `'throughput'` gives benchmarks the full JIT compiler. */
  tuning?: keyof typeof JVM_FLAGS;
  /** Told of each slow step. Default: a line on standard error. */
  progress?: Progress;
}

export const printProgress: Progress = (line) => {
  process.stderr.write(`${line}\n`);
};

export const JVM_FLAGS = {
  'start-up': ['-Xms256m', '-Xmx1g', '-XX:+UseSerialGC', '-XX:TieredStopAtLevel=1'],
  throughput: ['-Xms2g', '-Xmx2g', '-XX:+UseG1GC', '-XX:MaxGCPauseMillis=20'],
};

/** A short-lived cluster in KRaft mode whose groups form quickly. */
export function commonProperties(nodes: number): Properties {
  const minInSync = Math.floor(nodes / 2) + 1;
  return {
    'process.roles': 'broker,controller',
    'controller.listener.names': 'CONTROLLER',
    'default.replication.factor': nodes,
    'min.insync.replicas': minInSync,
    'offsets.topic.replication.factor': nodes,
    'offsets.topic.num.partitions': nodes,
    'transaction.state.log.replication.factor': nodes,
    'transaction.state.log.min.isr': minInSync,
    'transaction.state.log.num.partitions': nodes,
    'group.initial.rebalance.delay.ms': 0,
    'group.min.session.timeout.ms': 1000,
    'group.consumer.min.session.timeout.ms': 1000,
    'group.consumer.session.timeout.ms': 10_000,
    'broker.heartbeat.interval.ms': 500,
    'log.cleaner.dedupe.buffer.size': 8 * 1024 * 1024,
    // Records with old timestamps must not vanish under a test.
    'log.retention.ms': -1,
  };
}
