/** A spec file, the title of a test in it, and the names that this test is about. */
export type Evidence = readonly [file: string, title: string, names: readonly string[]];

const of = (owner: string, names: string) => names.split(' ').map((name) => `${owner}.${name}`);
const inFile = (file: string, tests: Record<string, readonly string[]>): Evidence[] =>
  Object.entries(tests).map(([title, names]) => [`spec/${file}`, title, names]);

const RETRY = 'retries initialRetryTime multiplier factor maxRetryTime';

/** What has an effect, by the test that shows it. */
export const SHOWN: Evidence[] = [
  ...inFile('integration/compatibility/options.spec.ts', {
    'of the consumer reach the broker': [
      'postfixId',
      ...of('client', 'clientId socketFactory'),
      ...of('consumer', 'groupId sessionTimeout rebalanceTimeout heartbeatInterval rackId'),
      ...of('consumer', 'maxWaitTimeInMs minBytes maxBytes maxBytesPerPartition'),
    ],
    'of the producer reach the broker': [
      ...of('producer', 'transactionalId transactionTimeout'),
      ...of('send', 'acks timeout compression'),
    ],
    'make the producer idempotent': ['producer.idempotent', 'Producer.isIdempotent'],
    'hold back a request beyond': ['producer.maxInFlightRequests'],
    'find new partitions after': ['producer.metadataMaxAge'],
    'can forbid new topics': ['consumer.allowAutoTopicCreation', 'producer.allowAutoTopicCreation'],
    'show aborted records under': ['consumer.readUncommitted', 'parser.keepBinary'],
    'limit the wait for a silent broker': of(
      'client',
      'authenticationTimeout requestTimeout enforceRequestTimeout',
    ),
    'sends what client.sasl has': [
      ...of('client.sasl', 'mechanism username password oauthBearerProvider'),
      ...of('client.sasl', 'authorizationIdentity accessKeyId secretAccessKey sessionToken'),
      'client.sasl.authenticationProvider',
    ],
    'is renewed reauthenticationThreshold': ['client.reauthenticationThreshold'],
    'go to client.logCreator': ['client.logCreator'],
    'follow client.logLevel': ['client.logLevel'],
    "and those of the stand-ins' logger()": [
      'Producer.logger',
      'Consumer.logger',
      'ClientKafka.consumer.logger',
    ],
  }),
  ...inFile('unit/compatibility/retry.spec.ts', {
    'by client.retry': of('client.retry', RETRY),
    'by consumer.retry': of('consumer.retry', `${RETRY} restartOnFailure`),
    'after connectionTimeout': ['client.connectionTimeout'],
  }),
  ...inFile('integration/compatibility/stand-ins.spec.ts', {
    'pauses, resumes and describes its group': [
      ...of('Consumer', 'pause resume paused describeGroup connect events.CONNECT'),
    ],
    'consumer tells of its group': [
      ...of('Consumer', 'on events'),
      ...of('Consumer.events.HEARTBEAT', 'groupId memberId groupGenerationId'),
      ...of('Consumer.events.COMMIT_OFFSETS', 'groupId memberId groupGenerationId topics'),
      ...of('Consumer.events.REBALANCING', 'groupId memberId'),
      ...of('Consumer.events.GROUP_JOIN', 'groupId memberId leaderId isLeader duration'),
      ...of('Consumer.events.GROUP_JOIN', 'groupProtocol memberAssignment'),
    ],
    'a producer sends each field of a message': [
      ...of('Producer', 'send sendBatch transaction connect on events events.CONNECT'),
      ...of('Transaction', 'sendBatch commit isActive'),
      ...of('ProducerRecord', 'topic messages compression'),
      ...of('ProducerBatch', 'topicMessages compression'),
      ...of('Message', 'key value partition headers timestamp'),
    ],
    'when it was kept from an earlier call': [
      'Consumer.commitOffsets',
      ...of('TopicPartitionOffsetAndMetadata', 'topic partition offset'),
    ],
    'of a client tell of its reply group': [
      ...of('ClientKafka', 'consumer subscribeToResponseOf getConsumerAssignments send'),
      ...of('ClientKafka.consumer', 'connect on events describeGroup commitOffsets'),
    ],
  }),
  ...inFile('integration/compatibility/closing.spec.ts', {
    'lets a handler end and commits it before any event': [
      ...of('Consumer.events', 'STOP DISCONNECT'),
      'Producer.events.DISCONNECT',
    ],
    'by consumer.stop() and then disconnect()': of('Consumer', 'stop disconnect'),
  }),
  ...inFile('integration/compatibility/restarts.spec.ts', {
    "follows kafkajs's order of events": [
      'client.retry.restartOnFailure',
      ...of('Consumer.events.CRASH', 'error groupId restart'),
    ],
  }),
  ...inFile('integration/compatibility/operator-offsets.spec.ts', {
    'stored offsets decide the start': ['subscribe.fromBeginning'],
  }),
  ...inFile('integration/consuming/commits.spec.ts', {
    'happen at the threshold and at close': of('run', 'autoCommitInterval autoCommitThreshold'),
    'resumes after the last acknowledged record': ['run.autoCommit'],
    'seeks past what is buffered': ['Consumer.seek'],
  }),
  ...inFile('integration/consuming/batches.spec.ts', {
    'without eachBatchAutoResolve': ['run.eachBatchAutoResolve'],
  }),
  ...inFile('integration/consuming/concurrency.spec.ts', {
    'runs no more partitions at once': ['run.partitionsConsumedConcurrently'],
  }),
  ...inFile('integration/consuming/routes.spec.ts', {
    'find a matching topic that appears later': ['consumer.metadataMaxAge'],
  }),
  ...inFile('integration/driver/cluster.spec.ts', {
    'takes its brokers from a function': ['client.brokers'],
  }),
  ...inFile('integration/driver/group.spec.ts', {
    'runs a kafkajs assigner': ['consumer.partitionAssigners'],
  }),
  ...inFile('integration/lifecycle/stop.spec.ts', {
    'signals a handler that hangs at the end of the grace period': ['gracePeriod'],
  }),
  ...inFile('integration/migration/same-controllers.spec.ts', {
    'an event passes through both': ['serializer', 'deserializer'],
  }),
  ...inFile('integration/payloads/bytes.spec.ts', {
    'past the limit on size': ['parser.maxMessageSize'],
  }),
  ...inFile('integration/publishing/emit.spec.ts', {
    'honours a partitioner': ['producer.createPartitioner'],
    'creates a missing topic': of('ClientKafka', 'emit emitBatch'),
    'works through ClientsModule': of(
      'ClientKafka',
      'connect close producer unwrap status commitOffsets',
    ),
    "carries a dispatch hook's metadata": ['ClientKafka.setOnDispatchHook'],
  }),
  ...inFile('integration/publishing/transactions.spec.ts', {
    "offers kafkajs's transactions": of('Transaction', 'send sendOffsets abort'),
  }),
  ...inFile('integration/requests/requests.spec.ts', {
    'and in producerOnlyMode': ['producerOnlyMode'],
  }),
  ...inFile('cluster/security/logins.ts', { 'works and shows no secret': ['client.ssl'] }),
];

/** Members that throw, by the test that shows it. */
export const REFUSED_MEMBERS: Evidence[] = inFile('integration/compatibility/stand-ins.spec.ts', {
  'refuse what they cannot do': [
    'ClientKafka.on',
    ...of('Consumer', 'subscribe run'),
    ...of('ClientKafka.consumer', 'subscribe run seek pause resume'),
  ],
});

/** Nest's types leave these out, and its transport writes over them. */
export const REFUSED_OPTIONS = [
  ...of('run', 'eachBatch eachMessage'),
  ...of('subscribe', 'topic topics'),
];
