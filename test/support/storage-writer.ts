/** Counts up in a data directory, as many times as it is told. A count is repeated to fill `size` bytes. */
import * as Effect from "effect/Effect"
import * as NodeStorage from "../../src/runtime/node/storage/NodeStorage.ts"

const [dir, times, size] = process.argv.slice(2) as [string, string, string]
const storage = await Effect.runPromise(NodeStorage.make(dir))
const increment = (old: Uint8Array | undefined) => {
  const count = old ? Buffer.from(old).readUint32LE() : 0
  return new Uint8Array(new Uint32Array(Number(size) / 4).fill(count + 1).buffer)
}
console.log("ready")
for (let left = Number(times); left > 0; left--) await Effect.runPromise(storage.update("count", increment))
