/** The records from `start` up to, and without, `end` were written under this leader epoch. */
export interface EpochRun {
  readonly epoch: number;
  readonly start: number;
  end: number;
}

/** What ties an offset to the log that it was read from. */
export interface LogMark {
  /** A commit with it is dropped if the topic has been deleted since. */
  readonly topicId?: string | undefined;
  /** Of the last record that was read before the offset, or that a commit's metadata lists. */
  readonly leaderEpoch?: number | undefined;
}

/**
 * Which log a partition's offsets have come from. An offset alone cannot tell that its topic was
 * created again, or that a new leader has replaced records (KIP-320). Feeds keep the history up to
 * date, and their owner passes it from each feed to the next.
 */
export class LogHistory {
  topicId: string | undefined;
  /** The epoch of the last leader whose log was found to continue this history. */
  checkedIn: number | undefined;
  /** The topic was there and then was not, which is all that a broker without topic ids shows. */
  wasDeleted = false;
  /** In the order of the log. */
  #runs: EpochRun[] = [];

  /** The offset after the last one that is known. */
  get end(): number {
    return this.#runs.at(-1)?.end ?? 0;
  }

  /** Of the last offset that is known, or -1. */
  get epoch(): number {
    return this.#runs.at(-1)?.epoch ?? -1;
  }

  isOfAnotherTopicThan(topicId: string | undefined): boolean {
    return this.topicId && topicId ? this.topicId !== topicId : this.wasDeleted;
  }

  markFor(offset: number): LogMark {
    return {
      topicId: this.topicId,
      leaderEpoch: this.#runs.find(({ end }) => end >= offset)?.epoch,
    };
  }

  add({ epoch, start, end }: EpochRun): void {
    if (epoch < 0 || end <= this.end) return;
    // Epochs only grow along a log, so a later one was the upper bound of `reach`.
    while (this.epoch > epoch) this.#runs.pop();
    const last = this.#runs.at(-1);
    if (last?.epoch === epoch) last.end = end;
    else this.#runs.push({ epoch, start, end });
  }

  /** Notes that the log had reached `offset` in this epoch or before. */
  reach(offset: number, epoch: number): void {
    this.add({ epoch, start: offset, end: offset });
  }

  /**
   * The first offset that names another record in a leader's log, if there is one. The leader has
   * said which is its last epoch up to ours, and where that ends.
   */
  divergenceFrom(theirs: { epoch: number; end: number }): number | undefined {
    const firstLost = this.#runs.find(({ epoch }) => epoch > theirs.epoch);
    const offset = Math.min(theirs.end, firstLost?.start ?? Infinity);
    return offset < this.end ? offset : undefined;
  }

  forgetFrom(offset: number): void {
    this.#runs = this.#runs.filter(({ start }) => start < offset);
    for (const run of this.#runs) run.end = Math.min(run.end, offset);
  }
}
