import type { Driver, DriverConfig, DriverFactory } from '../driver.js';
import { Admin } from './cluster/admin.js';
import { describeCapacity } from './cluster/capacity.js';
import { Cluster } from './cluster/cluster.js';
import { LinkPool } from './cluster/link-pool.js';
import { PartitionReader } from './fetching/reader.js';
import { describeConsumerGroup, listMembers } from './group/description.js';
import { Member } from './group/member.js';
import { BatchProducer } from './producing/producer.js';
import { BatchTransactor } from './producing/transactor.js';

function create(config: DriverConfig): Driver {
  const cluster = new Cluster(config);
  const admin = new Admin(cluster);
  const transactionLinks = new LinkPool(cluster, cluster.life);
  return {
    connect: () => admin.connect(),
    close() {
      cluster.life.end();
      return Promise.resolve();
    },
    unwrap: () => cluster.client.kafka,
    watchConnection(listener) {
      cluster.watch(listener);
    },
    watchTopics(listener) {
      cluster.watchTopics(listener);
    },
    loginTrouble: () => cluster.logins.trouble,
    locate: (partition) => cluster.locate(partition),
    listTopics: () => admin.listTopics(),
    countPartitions: (topics) => admin.countPartitions(topics),
    findUnreadable: (topics) => admin.findUnreadable(topics),
    createTopic: (topic, settings) => admin.createTopic(topic, settings),
    describeCapacity: (topic) => describeCapacity(cluster, topic),
    listOffsets: (partitions, at, options) => admin.listOffsets(partitions, at, options),
    listGroups: () => admin.listGroups(),
    describeConsumerGroup: (groupId) => describeConsumerGroup(cluster, groupId),
    listMembers: (groupId) => listMembers(cluster, groupId),
    fetchCommits: (groupId, partitions) => admin.fetchCommits(groupId, partitions),
    storeCommits: (groupId, commits) => admin.storeCommits(groupId, commits),
    createReader: (reader) => new PartitionReader(cluster, reader, config.maxDecompressedBytes),
    joinGroup: (group, listener) => new Member(cluster, group, listener),
    createProducer: (write) => new BatchProducer(cluster, write),
    createTransactor: (id, write) =>
      new BatchTransactor(cluster, transactionLinks, id, write).start(),
  };
}

/** Talks to a real cluster, over connections that kafkajs opens and authenticates. */
export const kafkaDriver: DriverFactory = { create };
