import net from 'node:net';
import { KafkaBatchClient } from 'nestjs-kafka-transport';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { Lifetime } from '../../../lib/driver/kafka/cluster/lifetime.js';
import { Failures } from '../../../lib/driver/kafka/group/failures.js';
import { Fault } from '../../../lib/driver/kafka/protocol/faults.js';

const retry = { retries: 3, initialRetryTime: 10, multiplier: 3, factor: 0.5, maxRetryTime: 40 };
/** With the least jitter, each wait is half of 10, 30 and 90, and at most 40. */
const WAITS = [5, 15, 40];

afterEach(() => void vi.restoreAllMocks());

describe('the options for connections', () => {
  /** Its sockets dial nothing, and so never connect. */
  function unreachable(test, options, onSocket = (_socket: net.Socket) => undefined) {
    const socketFactory = () => {
      const socket = new net.Socket();
      onSocket(socket);
      return socket;
    };
    const client = new KafkaBatchClient({
      client: { brokers: ['127.0.0.1:1'], logLevel: 0, socketFactory, ...options },
    });
    test.onTestFinished(() => client.close());
    return client;
  }

  it('space out the tries of a lookup by client.retry', async (test) => {
    vi.spyOn(Math, 'random').mockReturnValue(0);
    const sleep = vi.spyOn(Lifetime.prototype, 'sleep');
    const refuse = (socket) => void setImmediate(() => socket.destroy(new Error('refused')));
    await expect(unreachable(test, { retry }, refuse).connect()).rejects.toThrow('refused');
    expect(sleep.mock.calls.flat()).toEqual(WAITS);
  });

  it('space out the tries of a join by consumer.retry', async () => {
    vi.spyOn(Math, 'random').mockReturnValue(0);
    const restartOnFailure = () => Promise.resolve(false);
    const fatal = [];
    const onError = (_, isFatal) => fatal.push(isFatal);
    const failures = new Failures({ ...retry, restartOnFailure }, new Lifetime(), onError);
    const fail = () => failures.afterJoin(new Fault('CONNECTION_FAILED', '', { retriable: true }));
    expect([await fail(), await fail(), await fail()]).toEqual(WAITS);
    await fail();
    expect(fatal).toEqual([false, false, false, true]);
  });

  it('give up a connection after connectionTimeout', async (test) => {
    const setTimer = vi.spyOn(globalThis, 'setTimeout');
    const client = unreachable(test, { connectionTimeout: 17, retry: { retries: 0 } });
    await expect(client.connect()).rejects.toThrow(/timeout/i);
    expect(setTimer).toHaveBeenCalledWith(expect.any(Function), 17);
  });
});
