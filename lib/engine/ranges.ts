/** A set of offsets, kept as sorted half-open ranges that never touch. */
export class Ranges {
  /** from, to, from, to, ... */
  readonly #bounds: number[] = [];

  get bounds(): readonly number[] {
    return this.#bounds;
  }

  has(offset: number): boolean {
    const bounds = this.#bounds;
    // Reading index -1 of an empty array is a slow look-up by name.
    if (bounds.length === 0 || offset >= bounds[bounds.length - 1]!) return false;
    return this.#countBelow(offset + 1) % 2 === 1;
  }

  add(from: number, to: number): void {
    if (to <= from) return;
    const bounds = this.#bounds;
    // Most records finish in order.
    if (bounds.length > 0 && bounds[bounds.length - 1] === from) {
      bounds[bounds.length - 1] = to;
      return;
    }
    this.#set(from, to, true);
  }

  delete(from: number, to: number): void {
    if (from < to) this.#set(from, to, false);
  }

  deleteAll(bounds: readonly number[]): void {
    for (let i = 0; i + 1 < bounds.length && this.#bounds.length > 0; i += 2) {
      this.delete(bounds[i]!, bounds[i + 1]!);
    }
  }

  without(other: Ranges): Ranges {
    const rest = new Ranges();
    rest.addAll(this.#bounds);
    rest.deleteAll(other.#bounds);
    return rest;
  }

  /** The offsets that `other` has too. */
  within(other: Ranges): Ranges {
    const common = new Ranges();
    for (let i = 0; i + 1 < this.#bounds.length; i += 2) {
      const [from, to] = [this.#bounds[i]!, this.#bounds[i + 1]!];
      const count = other.#countBelow(from + 1);
      for (let j = count - (count % 2); (other.#bounds[j] ?? to) < to; j += 2) {
        common.add(Math.max(from, other.#bounds[j]!), Math.min(to, other.#bounds[j + 1]!));
      }
    }
    return common;
  }

  /** Adds the ranges of `bounds`, as far as they lie below `limit`. */
  addAll(bounds: readonly number[], limit = Infinity): void {
    for (let i = 0; i + 1 < bounds.length; i += 2) {
      this.add(bounds[i]!, Math.min(bounds[i + 1]!, limit));
    }
  }

  #set(from: number, to: number, included: boolean): void {
    // An odd count of bounds before a point means that the point lies in, or touches, a range.
    const first = this.#countBelow(from);
    const last = this.#countBelow(to + 1);
    const startsHere = (first % 2 === 0) === included;
    const endsHere = (last % 2 === 0) === included;
    if (startsHere && endsHere) this.#bounds.splice(first, last - first, from, to);
    else if (startsHere) this.#bounds.splice(first, last - first, from);
    else if (endsHere) this.#bounds.splice(first, last - first, to);
    else this.#bounds.splice(first, last - first);
  }

  #countBelow(value: number): number {
    let low = 0;
    let high = this.#bounds.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.#bounds[middle]! < value) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
