import { setMaxListeners } from 'node:events';
import type { Commit, Reader, Transactor } from '../../driver/driver.js';
import { levelFor } from '../../driver/logged-errors.js';
import { Assignment } from '../../engine/assignment.js';
import type { IntakeSource } from '../../engine/intake.js';
import type { Skipped } from '../../engine/ledger.js';
import { SLOW_WRITE_MS, UnsentWrites } from '../../engine/unsent-writes.js';
import { KafkaTransportError } from '../../errors.js';
import { Source } from '../../failure/source.js';
import type { PartitionFacts } from '../../observe/health.js';
import { describe } from '../../text.js';
import { redrivenFor } from '../../wire/forward.js';
import type { Call } from '../calls/call.js';
import type { CallScope, GroupControls } from '../calls/scope.js';
import type { Binding } from '../routes/subscription.js';
import type { SeekTarget } from './consumer-facade.js';
import { PartitionOffsets } from './partition-offsets.js';
import { buildPipeline, type Pipeline } from './pipeline.js';
import type { RouteState } from './route-state.js';
import { ALL, lowestOffsetOf, resolveSeek, skippedBySeek, type Seek, type Seeker } from './seek.js';
import type { Services } from './services.js';
import { Transactions } from './transactions.js';

/** Streams that end sooner than this hold up other requests no more than any call does. */
const LONG_STREAM_MS = 1000;

/** What a partition needs from its group. */
export interface PartitionHost {
  readonly services: Services;
  readonly controls: GroupControls;
  readonly reader: Reader;
  isPaused(source: Source): boolean;
  isShuttingDown(): boolean;
  onProgress(partition: Partition): void;
  onCommit(commits: readonly Commit[]): void;
  /** The partition, or else the whole topic, must start again from its stored commit. */
  onBroken(error: Error, topic: string, partition?: number): void;
}

export interface PartitionStart {
  commit: Commit;
  binding: Binding;
  state: RouteState;
  transactor: Transactor | undefined;
}

/** What is replaced each time that a partition starts reading. */
interface Run {
  assignment: Assignment;
  pipeline: Pipeline;
  writes: UnsentWrites;
  stopping: AbortController;
}

/** A partition while this member owns it. A seek or a drain replaces its assignment. */
export class Partition {
  readonly source: Source;
  readonly offsets: PartitionOffsets;
  readonly transactions: Transactions | undefined;
  /** It makes one call at a time. */
  readonly serial: boolean;
  /** The ledger has changed since it was last committed. Kept by the committer. */
  dirty = false;
  /** The end of the log, as last asked for. Fetches say too, but stop while the buffer is full. */
  knownEnd = -1;
  /** Of the call that last took the consumer, which may be kept and used after that call. */
  lastConsumerOffsets: readonly number[] = [];
  readonly #host: PartitionHost;
  readonly #start: PartitionStart;
  #run: Run;
  #restarts: Promise<void> = Promise.resolve();
  /** Resolves once every seek made so far has moved the ledger. */
  #seeksDone: Promise<void> = Promise.resolve();
  #ended = false;
  #readTrouble: Error | undefined;
  /** Since when requests have waited behind this offset, with a reply stream in every slot. */
  #behindStreams: { offset: number; since: number } | undefined;

  constructor(host: PartitionHost, start: PartitionStart) {
    const { commit, binding, transactor } = start;
    this.#host = host;
    this.#start = start;
    this.source = new Source(commit, binding.originTopic, binding.stage);
    this.serial = binding.route.settings.concurrency === 1;
    this.offsets = new PartitionOffsets(
      commit,
      { manual: !host.services.settings.autoCommit, serial: this.serial },
      {
        clock: host.services.clock,
        highestStarted: () => this.#run.assignment.highestStarted,
        onProgress: () => host.onProgress(this),
      },
    );
    this.transactions =
      transactor &&
      new Transactions({
        transactor,
        sender: host.services.sender,
        groupId: binding.route.settings.groupId,
        source: this.source,
        shared: binding.route.handlers.length > 1,
        log: host.services.log,
        limit: () => Math.max(this.offsets.stored, this.offsets.owedAgainFrom),
        markFor: (offset) => this.offsets.history.markFor(offset),
        onCommit: (offset) => {
          this.offsets.onTransaction(offset);
          host.onCommit([{ ...commit, offset }]);
        },
        onBroken: (error) => {
          this.abort(error);
          host.onBroken(error, commit.topic, commit.partition);
        },
      });
    this.#run = this.#open();
  }

  /** Everything below it has been read. */
  get position(): number {
    return this.#run.assignment.intake.position;
  }

  /** The handler calls that run now. */
  get calls(): Call[] {
    const calls = this.#run.assignment.jobs.map(({ call }) => call as Call | undefined);
    return calls.filter((call): call is Call => call?.active === true);
  }

  /** Applies the user's pauses, and takes up room that other partitions have freed. */
  refresh(): void {
    const { assignment } = this.#run;
    // A stop that is under way goes on catching up, or finished records would be repeated.
    assignment.paused =
      this.#host.isPaused(this.source) && (assignment.paused || !assignment.stopping);
    if (!assignment.stopping) assignment.stalls.sample();
    if (this.offsets.needsAnotherLook) this.#host.onProgress(this);
    if (this.#start.binding.route.kind === 'request') this.#watchStreams();
  }

  skippedBySeek(to: SeekTarget, caller: Seeker | undefined): Skipped {
    return skippedBySeek(to, caller, this.#run.assignment, this.serial);
  }

  /** Lets running work end, drops what is buffered, and goes on: from elsewhere, after a `seek`. */
  restart(seek?: Seek): Promise<void> {
    if (seek) this.offsets.beginSeek(lowestOffsetOf(seek.to));
    const target = seek && resolveSeek(seek.to, this.source, this.#host.services);
    const { gracePeriod } = this.#host.services.settings;
    const reason = new KafkaTransportError(
      'CLOSED',
      'The grace period of a drain or seek has ended',
    );
    // Stopping now keeps the next record from starting while an earlier restart is under way.
    const halted = this.#halt(gracePeriod, reason);
    const restarted = (this.#restarts = this.#restarts.then(async () => {
      await this.#halt(gracePeriod, reason);
      const offset = await target;
      if (this.transactions) await this.#catchUp(this.transactions);
      if (seek) {
        this.offsets.endSeek(offset, seek.skipped);
        this.lastConsumerOffsets = [];
      }
      if (this.#ended) return;
      const { highestStarted, stalls } = this.#run.assignment;
      this.offsets.ledger.prepareReplay();
      this.#run = this.#open();
      this.#run.assignment.highestStarted = Math.min(highestStarted, (offset ?? Infinity) - 1);
      if (offset === this.offsets.ledger.point) this.#run.assignment.stalls.followSeek(stalls);
    }));
    if (seek) this.#seeksDone = restarted;
    // The caller does not wait for a transaction that has outlasted the grace period.
    return halted.then(() => (this.transactions?.underWay ? undefined : restarted));
  }

  async stop(graceMs: number, reason: Error): Promise<void> {
    this.#ended = true;
    await this.#halt(graceMs, reason);
  }

  /** After a stop or restart: resolves once the offsets are as the next commit should find them. */
  async settleOffsets(): Promise<void> {
    await this.#seeksDone;
    await this.offsets.transaction?.ended;
    this.offsets.onCallsEnded();
  }

  startNoCall(): void {
    this.#run.assignment.paused = true;
  }

  abort(reason: Error): void {
    this.#ended = true;
    this.#run.stopping.abort();
    this.#run.assignment.abort(reason);
  }

  facts(): PartitionFacts {
    const { assignment, pipeline } = this.#run;
    const { intake } = assignment;
    const { point } = this.offsets.ledger;
    const reading = this.#readTrouble && `It cannot be read: ${describe(this.#readTrouble)}`;
    return {
      topic: this.source.topic,
      partition: this.source.partition,
      offset: point,
      lag: Math.max(0, Math.max(intake.endOffset, this.knownEnd) - point),
      paused: assignment.paused,
      stall: assignment.aborted ? undefined : assignment.stalls.longest,
      trouble: pipeline.trouble() ?? reading ?? this.#writeTrouble() ?? this.#commitTrouble(),
      waiting: assignment.waiting,
      bufferedRecords: assignment.aborted ? 0 : intake.liveRecords,
    };
  }

  #halt(graceMs: number, reason: Error): Promise<void> {
    this.#run.stopping.abort();
    return this.#run.assignment.stop(graceMs, reason);
  }

  #watchStreams(): void {
    const { highestStarted: offset, paused, stopping, intake } = this.#run.assignment;
    const { concurrency } = this.#start.binding.route.settings;
    const now = this.#host.services.clock.now();
    const hasBacklog = !paused && !stopping && intake.endOffset > offset + 1;
    if (!hasBacklog || this.calls.filter((call) => call.isStreaming).length < concurrency) {
      this.#behindStreams = undefined;
    } else if (this.#behindStreams?.offset !== offset) {
      this.#behindStreams = { offset, since: now };
    } else if (now - this.#behindStreams.since >= LONG_STREAM_MS) {
      this.#start.state.adviseOnStreams(concurrency);
    }
  }

  #writeTrouble(): string | undefined {
    const { clock, settings } = this.#host.services;
    const { oldest } = this.#run.writes;
    const ms = oldest ? clock.now() - oldest.since - settings.lingerMs : 0;
    if (!oldest || ms <= Math.min(SLOW_WRITE_MS, settings.health.stuckMs)) return undefined;
    return `A write to ${describe(oldest.topic)} has not been stored for ${Math.round(ms / 1000)} s`;
  }

  #commitTrouble(): string | undefined {
    const { clock, settings } = this.#host.services;
    const ms = clock.now() - (this.offsets.transaction?.since ?? Infinity);
    if (ms <= settings.health.stuckMs) return undefined;
    return `A transaction with its offset has not ended for ${Math.round(ms / 1000)} s`;
  }

  async #catchUp(transactions: Transactions): Promise<void> {
    while (transactions.underWay) await transactions.underWay;
    this.offsets.catchUp();
  }

  #open(): Run {
    const { services, controls: group } = this.#host;
    const { source, transactions, offsets } = this;
    const { ledger } = offsets;
    const { state, binding } = this.#start;
    const { route, deadLetterTopic } = binding;
    const writes = new UnsentWrites(services.writeRoom, services.clock, route.kind === 'request');
    const scope: CallScope = {
      services,
      group,
      route,
      source,
      policy: state.policy,
      writes,
      rates: state.rateLimits.map((limit) => limit.forPartition()),
      uncommitted: () => (ledger.point === offsets.stored ? undefined : ledger.point),
      isOwedAgain: ({ record }) => record.offset >= offsets.owedAgainFrom,
      onAcknowledged(entry) {
        offsets.onUserCommit();
        state.dedupe?.onAcknowledged(entry);
      },
    };
    const stopping = new AbortController();
    setMaxListeners(0, stopping.signal);
    const pipeline = buildPipeline({
      services,
      scope,
      state,
      deadLetterTopic,
      transactions,
      stopping: stopping.signal,
      isShuttingDown: () => this.#host.isShuttingDown(),
    });
    this.#readTrouble = undefined;
    const assignment = new Assignment(
      services.engine,
      pipeline.rules,
      this.#intakeSource(),
      ledger,
    );
    assignment.paused = this.#host.isPaused(source);
    return { assignment, pipeline, writes, stopping };
  }

  #intakeSource(): IntakeSource {
    const { source } = this;
    const { log } = this.#host.services;
    const { groupId } = this.#start.binding.route.settings;
    return {
      open: (offset, owner) => this.#host.reader.open(source, offset, owner, this.offsets.history),
      ignores: (record) => (redrivenFor(record, source.topic) ?? groupId) !== groupId,
      onTrouble: (error) => {
        if (error)
          log[levelFor(error, 'error')](`${source.name()} cannot be read: ${describe(error)}`);
        this.#readTrouble = error;
      },
      onReset: (requested, offset, cause) => {
        if (cause === 'recreated') this.#onRecreated();
        else if (cause === 'truncated') this.#onTruncated(offset);
        else this.#onOutOfRange(requested, offset);
      },
    };
  }

  /** The new topic may have other partitions, and other members may have committed in it. */
  #onRecreated(): void {
    const { services } = this.#host;
    const error = new KafkaTransportError(
      'UNKNOWN_TOPIC',
      `The topic of ${this.source.name()} was deleted and created again, so its offsets start anew`,
    );
    this.offsets.abandon();
    void this.stop(services.settings.gracePeriod, error);
    this.#host.onBroken(error, this.source.topic);
  }

  #onTruncated(offset: number): void {
    this.#host.services.log.error(
      `The log of ${this.source.name()} has been cut back to offset ${offset}, as by an unclean leader election. The records that replace the lost ones are read from there.`,
    );
    void this.restart({ to: offset, skipped: { from: offset } });
  }

  #onOutOfRange(requested: number, earliest: number): void {
    const { source } = this;
    const { log, events } = this.#host.services;
    const { groupId } = this.#start.binding.route.settings;
    const { position } = this.#run.assignment.intake;
    const count = Math.max(0, earliest - position);
    const what = count > 0 ? `${count} offsets were deleted unread` : 'the log has been cut back';
    log.error(
      `Offset ${requested} of ${source.name()} is out of range: ${what}. Reading resumes at ${earliest}.`,
    );
    const { topic, partition } = source;
    const gap = { groupId, topic, partition, offset: position, count };
    events.emit('skipped', { ...gap, reason: 'out-of-range' });
    // Offsets that we count as finished may now name other records.
    if (earliest < requested) void this.restart({ to: earliest, skipped: ALL });
  }
}
