/** First in, first out. It is linked through its items, so that joining it allocates nothing. */
export class Queue<T extends { next: T | undefined }> {
  first: T | undefined = undefined;
  #last: T | undefined = undefined;

  push(item: T): void {
    item.next = undefined;
    if (this.#last) this.#last.next = item;
    else this.first = item;
    this.#last = item;
  }

  shift(): T | undefined {
    const item = this.first;
    if (!item) return undefined;
    this.first = item.next;
    if (!this.first) this.#last = undefined;
    item.next = undefined;
    return item;
  }

  /** Puts items in front, in their order. */
  prepend(items: readonly T[]): void {
    for (const item of items.toReversed()) {
      item.next = this.first;
      this.first = item;
      this.#last ??= item;
    }
  }

  takeAll(): T[] {
    const items: T[] = [];
    for (let item = this.shift(); item; item = this.shift()) items.push(item);
    return items;
  }

  *[Symbol.iterator](): Generator<T> {
    for (let item = this.first; item; item = item.next) yield item;
  }
}
