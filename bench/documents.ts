/** Decoding beside stem, and the client's warm start: TOR_CORPUS=DIR node --expose-gc --import tsx bench/documents.ts */
import * as Either from "effect/Either"
import { execFileSync } from "node:child_process"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { readDocuments } from "../src/promise/PromiseDocuments.ts"
import * as ConsensusTrust from "../src/protocol/document/ConsensusTrust.ts"
import * as KeyCertificates from "../src/protocol/document/KeyCertificates.ts"
import * as Microdescriptors from "../src/protocol/document/Microdescriptors.ts"
import { nodeSuite as suite } from "../src/runtime/node/crypto/NodeSuite.ts"
import { NsConsensus } from "../src/spec/document/Consensus.ts"
import * as ConsensusIndex from "../src/spec/document/ConsensusIndex.ts"
import { publicNetwork } from "../src/spec/PublicNetwork.ts"

const corpus = process.env["TOR_CORPUS"]
if (!corpus || !globalThis.gc) {
  console.log("Skipped: set TOR_CORPUS to the folder of real documents, and run node with --expose-gc.")
  process.exit(0)
}

const CONSENSUS = join(corpus, "zoossh/2017-04-15-00-00-00-consensus")
const DESCRIPTORS = join(corpus, "zoossh/server-descriptors")

const right = <A, E>(result: Either.Either<A, E>) => Either.getOrThrowWith(result, (error) => error)
/** Every time is CPU time, with that of the garbage collector's threads, which a busy machine disturbs least. */
const cpu = () => (process.cpuUsage().user + process.cpuUsage().system) / 1000
const median = (times: Array<number>) => times.sort((a, b) => a - b)[times.length >> 1]!
const report = (label: string, ms: number, more = "") =>
  console.log(`${label.padEnd(58)}${ms.toFixed(0).padStart(6)} ms  ${more}`)

/** The median time of `runs`, after as many to warm up. */
const warm = async (runs: number, run: () => unknown) => {
  const times: Array<number> = []
  for (let i = 0; i < 2 * runs; i++) {
    const start = cpu()
    await run()
    times.push(cpu() - start)
  }
  return median(times.slice(runs))
}

const STEM = `
import io, sys, time, stem.descriptor
data = open(sys.argv[1], "rb").read()
options = {"skip_crypto_validation": True} if b"server-descriptor" in data[:40] else {}
for _ in range(4):
    start = time.process_time()
    list(stem.descriptor.parse_file(io.BytesIO(data), validate=True, **options))
    print(1000 * (time.process_time() - start))
`
const stem = (path: string) =>
  median(
    execFileSync("/usr/bin/python3", ["-c", STEM, path], { encoding: "utf8" })
      .trim()
      .split("\n")
      .slice(1)
      .map(Number),
  )

const used = () => {
  gc!()
  gc!()
  const { heapUsed, arrayBuffers } = process.memoryUsage()
  return (heapUsed + arrayBuffers) / 1e6
}

/** First, so that the code is as cold as in a client that has just started. */
const warmStart = () => {
  const before = used()
  const file = (name: string) => readFileSync(join(corpus, "mainnet-2025-05", name))
  let [start, longest] = [0, 0]
  const kept = (() => {
    // The corpus has an eighth of the microdescriptors. Each copy gets its own family lines, as real ones have.
    const eighth = file("cached-microdescs").toString("latin1")
    const microdescriptors = Buffer.from(
      [..."01234567"].map((digit) => eighth.replaceAll("family $", `family n${digit} $`)).join(""),
      "latin1",
    )
    const [consensus, certs] = [file("cached-microdesc-consensus"), file("cached-certs")]
    let last = (start = cpu())
    const step = <A>(value: A) => {
      longest = Math.max(longest, cpu() - last)
      last = cpu()
      return value
    }
    const unverified = step(right(ConsensusTrust.parse(consensus)))
    const now = unverified.claimed.validAfter
    const certificates = step(KeyCertificates.verifyAll(suite, certs, now).map(right))
    const verified = step(
      right(ConsensusTrust.verify(suite, unverified, { ...publicNetwork(), certificates, now })),
    )
    return {
      entries: Array.from(ConsensusTrust.eachEntry(verified), (entry) => step(right(entry))),
      values: Array.from(Microdescriptors.readAll(suite, microdescriptors), (result) =>
        step(right(result).value),
      ),
    }
  })()
  const elapsed = cpu() - start
  const label = `warm start: ${kept.entries.length} relays, ${kept.values.length} microdescriptors`
  report(label, elapsed, `longest step ${longest.toFixed(0)} ms, ${(used() - before).toFixed(0)} MB kept`)
  return kept
}

warmStart()

const bytes = readFileSync(CONSENSUS)
// In turn, because a shared machine's speed drifts.
const rounds: Array<Array<number>> = []
while (rounds.length < 5) rounds.push([await warm(7, () => right(NsConsensus.read(bytes))), stem(CONSENSUS)])
const [ours, theirs] = [0, 1].map((side) => median(rounds.map((round) => round[side]!))) as [number, number]
report("consensus of 7,347 relays: stem, validating", theirs)
report("  every field decoded", ours, `${(theirs / ours).toFixed(1)} times stem`)
report(
  "  opened lazily, and one relay found",
  await warm(15, () => right(ConsensusIndex.find(right(ConsensusIndex.open(bytes)), "A".repeat(40)))),
)

const [from, to] = [bytes.indexOf("\nr ") + 1, bytes.indexOf("directory-footer")]
const tenfold = Buffer.concat([
  bytes.subarray(0, from),
  ...Array(10).fill(bytes.subarray(from, to)),
  bytes.subarray(to),
])
const large = await warm(5, () => right(NsConsensus.read(tenfold)))
report("  with ten times the relays", large, `${(large / ours).toFixed(1)} times as long`)

const descriptors = readFileSync(DESCRIPTORS)
const stream = async (copies: number, each = () => {}) => {
  const source = async function* () {
    for (let i = 0; i < copies; i++) yield (each(), descriptors)
  }
  for await (const document of readDocuments(source(), { lenient: true }))
    if (document.type === "unreadable") throw new Error(document.message)
}
const [streamed, stemStreamed] = [await warm(7, () => stream(1)), stem(DESCRIPTORS)]
report("867 server descriptors: stem, without signatures", stemStreamed)
report("  streamed", streamed, `${(stemStreamed / streamed).toFixed(1)} times stem`)

const heaps: Array<number> = []
await stream(100, () => void heaps.push(used()))
console.log(
  `memory in use after 12 MB and after 118 MB of descriptors: ${heaps[10]!.toFixed(0)} MB, ${heaps.at(-1)!.toFixed(0)} MB`,
)
