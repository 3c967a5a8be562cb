const AT_ONCE = 16;

/** Maps in order. A cluster can have thousands of groups and partitions, so few are asked at once. */
export async function mapFewAtOnce<T, R>(
  items: readonly T[],
  map: (item: T) => Promise<R>,
): Promise<R[]> {
  const results: R[] = [];
  const waiting = items.entries();
  const errors: unknown[] = [];
  const work = async (): Promise<void> => {
    for (const [index, item] of waiting) {
      if (errors.length > 0) return;
      results[index] = await map(item);
    }
  };
  // All end before a failure is reported, as the caller then closes their connection.
  const guarded = (): Promise<unknown> => work().catch((error: unknown) => errors.push(error));
  await Promise.all(Array.from({ length: AT_ONCE }, guarded));
  if (errors.length > 0) throw errors[0];
  return results;
}
