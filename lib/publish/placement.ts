/** Notes where the records of one send are stored, for the instruments. */
export class Placement {
  #partition: number | undefined;
  #offset = -1;
  #count = 0;

  /** A run of records is stored from `offset` on, which is -1 if the broker does not tell. */
  add(partition: number, offset: number, count: number): void {
    if (this.#count === 0) {
      this.#partition = partition;
      this.#offset = offset;
    } else if (partition !== this.#partition) {
      this.#partition = undefined;
    }
    this.#count += count;
  }

  /** The partition that holds all of a send's `count` records, and the offset of the first. */
  of(count: number): { partition: number | undefined; offset: number | undefined } {
    const partition = this.#count === count ? this.#partition : undefined;
    const isKnown = partition !== undefined && this.#offset >= 0;
    return { partition, offset: isKnown ? this.#offset : undefined };
  }
}
