// Read by surface.ts, and never run: what a program on Nest's built-in transport can use.
import type * as nest from '@nestjs/microservices';
import type * as kafkajs from 'kafkajs';

export type NestOptions = nest.KafkaOptions['options'];
export interface KafkajsOptions {
  client: kafkajs.KafkaConfig;
  consumer: kafkajs.ConsumerConfig;
  producer: kafkajs.ProducerConfig;
  run: kafkajs.ConsumerRunConfig;
  subscribe: kafkajs.ConsumerSubscribeTopic | kafkajs.ConsumerSubscribeTopics;
}

export type ClientKafka = Pick<nest.ClientKafka, keyof nest.ClientKafka>;
export type Consumer = kafkajs.Consumer;
export type Producer = kafkajs.Producer;
export type Transaction = kafkajs.Transaction;

export type ProducerRecord = kafkajs.ProducerRecord;
export type ProducerBatch = kafkajs.ProducerBatch;
export type Message = kafkajs.Message;
export type TopicPartitionOffsetAndMetadata = kafkajs.TopicPartitionOffsetAndMetadata;
