import type { KafkaConfig } from 'kafkajs';

/* A listener never says which protocol it wanted, so these read it from how it fails. */

/** How a TLS listener answers a request in the clear. As a size, it would be over 350 MB. */
export const TLS_ALERT = Buffer.of(0x15, 0x03);
/** Kafka's first answer lists its API versions, in under a kilobyte. */
const LARGEST_FIRST_ANSWER = 65_536;

export const NOT_KAFKA = 'the answer is not from Kafka. Check the host and the port.';

/** Every broker offers Metadata, and no KRaft controller does. */
export const CONTROLLER_HINT = " This is likely a controller's port. Use a broker's listener.";

/** Whether the first bytes of a connection are another protocol's, such as HTTP's or Redis's. */
export function isForeign(first: Buffer): boolean {
  return first.length >= 4 && first.readUInt32BE(0) > LARGEST_FIRST_ANSWER;
}

/** What to check when a new connection is closed. `answered` says that Kafka had answered on it. */
export function hangUpHint({ ssl, sasl }: KafkaConfig, answered: boolean): string {
  if (answered) {
    return sasl
      ? 'Check that client.sasl suits this listener.'
      : 'This listener may want a login. Check client.sasl.';
  }
  return ssl
    ? 'This listener may have no TLS, or want a client certificate. Check client.ssl and the port.'
    : 'This listener may want TLS, or not be Kafka. Check client.ssl and the port.';
}

/** What to check when kafkajs reports a failed login. */
export function loginHint(error: unknown): string {
  const takesNoSasl = (error as { type?: unknown } | undefined)?.type === 'ILLEGAL_SASL_STATE';
  return takesNoSasl
    ? 'This listener has no SASL. Remove client.sasl, or use the port of a listener that has it.'
    : 'Check client.sasl.';
}
