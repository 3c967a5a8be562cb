/* In an outage every group, partition and commit fails for one cause, which the driver logs once. */

const logged = new WeakSet<object>();

export function markLogged(error: object): void {
  logged.add(error);
}

/** The level for a line about `error`, which is only debug if its cause is in the log already. */
export function levelFor<Level>(error: unknown, usual: Level): Level | 'debug' {
  return logged.has(error as object) ? 'debug' : usual;
}
