/** A seeded stream of random numbers: a Weyl sequence, mixed by multiplying and shifting. */
export class Random {
  #state: number;

  /** Streams of one seed are independent, so that a draw in one does not shift the others. */
  constructor(seed: number, stream: number) {
    this.#state = Math.imul(seed, 0x2c1b3c6d) ^ Math.imul(stream + 1, 0x297a2d39);
  }

  /** From 0, and below 1. */
  readonly next = (): number => {
    let bits = (this.#state = (this.#state + 0x9e3779b9) | 0);
    bits = Math.imul(bits ^ (bits >>> 16), 0x85ebca6b);
    bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
    return ((bits ^ (bits >>> 16)) >>> 0) / 2 ** 32;
  };

  below(bound: number): number {
    return Math.floor(this.next() * bound);
  }

  chance(share: number): boolean {
    return this.next() < share;
  }

  pick<const Item>(items: readonly Item[]): Item {
    return items[this.below(items.length)];
  }

  /** `draw()` in that share of the cases. */
  maybe<Value>(share: number, draw: () => Value): Value | undefined {
    return this.chance(share) ? draw() : undefined;
  }

  list<Item>(length: number, draw: (index: number) => Item): Item[] {
    return Array.from({ length }, (_, index) => draw(index));
  }

  shuffle<Item>(items: readonly Item[]): Item[] {
    const rest = [...items];
    return items.map(() => rest.splice(this.below(rest.length), 1)[0]);
  }
}
