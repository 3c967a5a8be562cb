import { defineTopic, KafkaBatchClient, kafkaOptionsFromEnv } from 'nestjs-kafka-transport';
import { InMemoryKafka } from 'nestjs-kafka-transport/testing';
import { firstValueFrom } from 'rxjs';

/** Needs AWS's signer, which sends no request when the environment holds the keys. */
export async function signForMsk(): Promise<string> {
  const env = { KAFKA_PRESET: 'aws-msk', KAFKA_BROKERS: '127.0.0.1:1', AWS_REGION: 'eu-west-1' };
  const { sasl } = kafkaOptionsFromEnv(env).client;
  const provider = sasl as { oauthBearerProvider(): Promise<{ value: string }> };
  return Buffer.from((await provider.oauthBearerProvider()).value, 'base64url').toString();
}

/** Needs class-validator and class-transformer. */
export async function emitDto(type: new () => object): Promise<void> {
  const client = new KafkaBatchClient({ driver: new InMemoryKafka().driver });
  try {
    await firstValueFrom(client.emit(defineTopic('views', type), new type()));
  } finally {
    await client.close();
  }
}
