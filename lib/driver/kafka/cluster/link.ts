import type { Socket } from 'node:net';
import type { KafkaConfig } from 'kafkajs';
import { startTimer } from '../../../clock.js';
import { describe, messageOf, printable } from '../../../text.js';
import type { Client, Connection } from '../kafkajs/internals.js';
import { decodeAnswer, encodeRequest, throttleIn } from '../protocol/envelope.js';
import { closedFault, Fault } from '../protocol/faults.js';
import { Frames } from '../protocol/frames.js';
import { apiVersions, type Address, type ApiVersions } from '../protocol/requests/cluster.js';
import type { Request } from '../protocol/requests/request.js';
import type { Advertisements } from './advertisements.js';
import { SLOW_MS, type ConnectionLog } from './connection-log.js';
import { Lifetime } from './lifetime.js';
import type { Logins } from './logins.js';
import {
  CONTROLLER_HINT,
  hangUpHint,
  isForeign,
  loginHint,
  NOT_KAFKA,
  TLS_ALERT,
} from './mismatch.js';

const TLS_REFUSAL = /CERT|SELF_SIGNED|^UNABLE_TO_|^INVALID_(CA|PURPOSE)|^ERR_(TLS|SSL|OSSL)_/;
/** Brokers hold these back on purpose, until there are records or a group has formed. */
const LONG_POLLS = new Set(['Fetch', 'JoinGroup', 'SyncGroup']);
/** Brokers refuse to authenticate a connection again within a second. */
const REAUTHENTICATION_GAP_MS = 1100;

export interface LinkHost {
  readonly client: Client;
  readonly config: KafkaConfig;
  readonly logins: Logins;
  readonly advertisements: Advertisements;
  readonly connectionLog: ConnectionLog;
  /** Infinite when timeouts are not enforced. */
  readonly requestTimeout: number;
  onAnswer(): void;
  /** A link that had worked broke. */
  onBroken(): void;
  /** A broker holds this client back, as it is over a quota. */
  onThrottled(broker: string, request: string, ms: number): void;
}

interface Pending {
  timer: NodeJS.Timeout;
  answer(payload: Buffer): void;
  reject(fault: Fault): void;
}

export function addressText({ host, port }: Address): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

/** One connection to a broker. Any fault ends it for good, so no half-read answer survives. */
export class Link {
  /** Rejects if the link ends before it is open. */
  readonly ready: Promise<void>;
  readonly #host: LinkHost;
  readonly #name: string;
  readonly #life = new Lifetime();
  readonly #pending = new Map<number, Pending>();
  #connection: Connection | undefined;
  #socket: Socket | undefined;
  #versions: ApiVersions = { [apiVersions.key]: { minVersion: 0, maxVersion: 0 } };
  #open = false;
  #used = false;
  #fault: Fault | undefined;
  #authenticating: Promise<void> | undefined;
  #authenticatedAt = -Infinity;
  /** Until then the broker reads nothing from this connection, to enforce a quota. */
  #mutedUntil = -Infinity;

  constructor(host: LinkHost, address: Address) {
    this.#host = host;
    this.#name = printable(addressText(address));
    this.ready = this.#step(this.#connect(address));
    host.connectionLog.watchDial(this.#name, this.ready);
  }

  get open(): boolean {
    return this.#open;
  }

  get ended(): boolean {
    return this.#fault !== undefined;
  }

  /** The timeout starts once the link is open. */
  send<T>(request: Request<T>, timeoutMs = this.#host.requestTimeout): Promise<T> {
    if (this.#fault) return Promise.reject(this.#fault);
    const wait = this.#open ? this.#reauthenticate() : this.ready;
    if (!wait) return this.#exchange(request, timeoutMs);
    return wait.then(() => this.send(request, timeoutMs));
  }

  /** Whether this broker gets topic ids in `request`, rather than names. The link must be open. */
  sendsTopicIds(request: Request<unknown>): boolean {
    return this.#versionOf(request) >= (request.topicIdsFrom ?? Infinity);
  }

  /** Never waits: whatever is in flight rejects with `fault`. */
  close(fault = closedFault()): void {
    if (this.#fault) return;
    this.#fault = fault;
    this.#open = false;
    this.#life.end();
    this.#connection?.destroy();
    for (const pending of this.#pending.values()) {
      clearTimeout(pending.timer);
      pending.reject(fault);
    }
    this.#pending.clear();
  }

  #fail(fault: Fault): void {
    if (this.#fault) return;
    this.close(fault);
    if (this.#used) this.#host.onBroken();
  }

  #break(reason: string): void {
    this.#fail(new Fault('CONNECTION_FAILED', this.#explain(reason), { retriable: true }));
  }

  #failTls(reason: string): void {
    if (this.#fault) return;
    const { logins } = this.#host;
    this.#fail(logins.noteFailure(this.#name, 'CONNECTION_FAILED', this.#explain(reason)));
  }

  #explain(reason: string): string {
    const failure = `The connection to ${this.#name} failed: ${reason}`;
    return this.#host.advertisements.explain(this.#name, failure);
  }

  /** Hanging up is all that a broker says to a client that speaks the wrong protocol. */
  #hungUp(reason: string): void {
    const answered = Object.keys(this.#versions).length > 1;
    this.#break(this.#used ? reason : `${reason}. ${hangUpHint(this.#host.config, answered)}`);
  }

  /** Waits for a step of kafkajs's, but not beyond the end of the link. */
  async #step(work: Promise<void>): Promise<void> {
    try {
      await this.#life.guard(work);
    } catch (error) {
      if (error instanceof Fault) this.#fail(error);
      else this.#break(describe(error));
    }
    if (this.#fault) throw this.#fault;
  }

  async #connect(address: Address): Promise<void> {
    const waitMs = this.#host.logins.waitMs(this.#name);
    if (waitMs > 0) await this.#life.sleep(waitMs);
    const connection = await this.#host.client.createConnection(address);
    this.#life.check();
    this.#connection = connection;
    const frames = new Frames((frame) => {
      this.#receive(frame);
    });
    let first = true;
    const { socket, connected } = connection.dial((chunk) => {
      if (first && TLS_ALERT.equals(chunk.subarray(0, TLS_ALERT.length))) {
        this.#failTls('this listener wants TLS. Set client.ssl.');
      } else if (first && isForeign(chunk)) {
        this.#break(NOT_KAFKA);
      }
      first = false;
      try {
        if (!this.#fault) frames.push(chunk);
      } catch (error) {
        this.#break(describe(error));
      }
    });
    if (socket) this.#watch(socket);
    else if (this.#host.config.ssl && !this.#host.config.socketFactory) {
      // Node throws at once only for what it was given, such as a key that it cannot open.
      await connected.catch((error: unknown) => {
        this.#failTls(`TLS: ${describe(error)}. Check client.ssl.`);
        throw error;
      });
    }
    await connected;
    // A socket factory may return any duplex stream.
    (socket as Partial<Socket> | undefined)?.setNoDelay?.(true);
    const { authenticationTimeout = 10_000, sasl } = this.#host.config;
    const timeoutMs = Math.min(authenticationTimeout, this.#host.requestTimeout);
    this.#versions = await this.#exchange(apiVersions, timeoutMs);
    if (sasl) await this.#authenticate(connection);
    this.#life.check();
    this.#open = true;
    this.#host.logins.noteSuccess(this.#name);
  }

  #watch(socket: Socket): void {
    this.#socket = socket;
    socket.on('error', (error: NodeJS.ErrnoException) => {
      const refused = !this.#used && TLS_REFUSAL.test(error.code ?? '');
      const reason = error.message === '' ? (error.code ?? error.name) : describe(error);
      if (refused) this.#failTls(`TLS: ${reason}. Check client.ssl.`);
      else if (error.code === 'ECONNRESET' || error.code === 'EPIPE') this.#hungUp(reason);
      else this.#break(reason);
    });
    const onEnd = (): void => {
      this.#hungUp('closed by the other side');
    };
    socket.on('end', onEnd).on('close', onEnd);
    socket.on('timeout', () => {
      this.#break('the socket timed out');
    });
  }

  #reauthenticate(): Promise<void> | undefined {
    const connection = this.#connection;
    if (!this.#host.config.sasl || !connection) return undefined;
    if (this.#authenticating) return this.#authenticating;
    const recent = performance.now() - this.#authenticatedAt < REAUTHENTICATION_GAP_MS;
    if (recent || connection.authenticated) return undefined;
    return (this.#authenticating = this.#step(this.#authenticate(connection)).finally(() => {
      this.#authenticating = undefined;
    }));
  }

  async #authenticate(connection: Connection): Promise<void> {
    const { authenticationTimeout = 10_000, sasl } = this.#host.config;
    const cancel = this.#life.after(authenticationTimeout, () => {
      this.#break(`authentication took over ${authenticationTimeout} ms`);
    });
    try {
      await connection.authenticate(this.#versions);
      this.#authenticatedAt = performance.now();
    } catch (error) {
      // A link that ends makes kafkajs fail its login too, which is no refusal.
      this.#life.check();
      const { password } = sasl as { password?: unknown };
      let reason = messageOf(error);
      if (typeof password === 'string' && password) reason = reason.replaceAll(password, '***');
      // Other errors come from the user's token provider, whose service may be back soon.
      const passing = !(error instanceof Error && error.name.startsWith('KafkaJS'));
      const message = `Could not authenticate with ${this.#name}: ${printable(reason)}. ${loginHint(error)}`;
      throw this.#host.logins.noteFailure(this.#name, 'AUTHENTICATION_FAILED', message, passing);
    } finally {
      cancel();
    }
  }

  #exchange<T>(request: Request<T>, timeoutMs: number): Promise<T> {
    const result = new Promise<T>((resolve, reject) => {
      const socket = this.#socket;
      if (this.#fault || !socket || !this.#connection) throw this.#fault ?? closedFault();
      const version = this.#versionOf(request);
      const id = this.#connection.nextCorrelationId();
      const chunks = encodeRequest(request, version, id, this.#host.config.clientId ?? 'kafkajs');
      const { unanswered } = request;
      const expire = (): void => {
        const left = this.#mutedUntil + timeoutMs - performance.now();
        if (left > 0) pending.timer = startTimer(left, expire);
        else this.#break(`no answer to ${request.name} within ${timeoutMs} ms`);
      };
      const answer = (payload: Buffer): void => {
        if (!unanswered) this.#noteThrottle(request.name, throttleIn(request, version, payload));
        resolve(unanswered ?? decodeAnswer(request, version, payload));
      };
      const onSlow = (): void => {
        pending.timer = startTimer(timeoutMs - SLOW_MS, expire);
        const isThrottled = this.#mutedUntil > performance.now() - SLOW_MS;
        if (!isThrottled) this.#host.connectionLog.watchRequest(this.#name, request.name, result);
      };
      const watched = this.#open && timeoutMs > SLOW_MS && !LONG_POLLS.has(request.name);
      const timer = watched ? startTimer(SLOW_MS, onSlow) : startTimer(timeoutMs, expire);
      const pending: Pending = { timer, answer, reject };
      this.#pending.set(id, pending);
      const written = (error?: Error | null): void => {
        if (!error) this.#used = this.#settle(id, Buffer.alloc(0));
      };
      const last = unanswered === undefined ? undefined : chunks.at(-1);
      socket.cork();
      for (const chunk of chunks) socket.write(chunk, chunk === last ? written : undefined);
      socket.uncork();
    });
    return result;
  }

  #noteThrottle(name: string, ms: number): void {
    if (ms <= 0) return;
    this.#mutedUntil = performance.now() + ms;
    this.#host.onThrottled(this.#name, name, ms);
  }

  #versionOf({ name, key, versions: [lowest, highest] }: Request<unknown>): number {
    const offered = this.#versions[key];
    const version = Math.min(highest, offered?.maxVersion ?? -1);
    if (offered && version >= Math.max(lowest, offered.minVersion)) return version;
    const range = `${lowest} to ${highest}`;
    const message = `${this.#name} supports no ${name} version from ${range}.`;
    const hint = !offered && name === 'Metadata' ? CONTROLLER_HINT : '';
    throw new Fault('BROKER_ERROR', message + hint, { answer: 'UNSUPPORTED_VERSION' });
  }

  #receive(frame: Buffer): void {
    const id = frame.readInt32BE(0);
    const payload = frame.subarray(4);
    if (!this.#settle(id, payload)) {
      this.#connection?.deliver(id, payload);
    } else if (this.#open) {
      this.#used = true;
      this.#host.onAnswer();
    }
  }

  #settle(id: number, payload: Buffer): boolean {
    const pending = this.#pending.get(id);
    if (!pending) return false;
    // First, so that an answer which cannot be read is rejected as the link breaks.
    pending.answer(payload);
    clearTimeout(pending.timer);
    return this.#pending.delete(id);
  }
}
