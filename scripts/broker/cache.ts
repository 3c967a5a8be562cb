import { createHash } from 'node:crypto';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';

/** Where to keep what is made from `source`, in the user's cache folder. The path may not exist. */
export function cachePath(source: string): string {
  const name = createHash('sha256').update(source).digest('hex').slice(0, 16);
  return join(userCache(), 'nestjs-kafka-transport', name);
}

function userCache(): string {
  const { XDG_CACHE_HOME, LOCALAPPDATA } = process.env;
  const usual = join(homedir(), process.platform === 'darwin' ? 'Library/Caches' : '.cache');
  return resolve([XDG_CACHE_HOME, LOCALAPPDATA].find(Boolean) ?? usual);
}
