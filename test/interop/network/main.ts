/** Keeps a private network up until this process is stopped. */
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import * as Effect from "effect/Effect"
import { parseArgs } from "node:util"
import { startNetwork } from "./launcher.ts"

const { values, positionals } = parseArgs({
  options: { "base-port": { type: "string" } },
  allowPositionals: true,
})
const basePort = values["base-port"] === undefined ? undefined : Number(values["base-port"])
if (positionals.length !== 1 || (basePort !== undefined && !(basePort >= 1024 && basePort <= 65000))) {
  console.error("usage: node --import tsx test/interop/network/main.ts DIR [--base-port 1024..65000]")
  process.exit(2)
}

const report = (step: string) => console.error(`${process.uptime().toFixed(0).padStart(4)} s  ${step}`)

Effect.gen(function* () {
  const { directory, torrc, origin } = yield* startNetwork(positionals[0]!, { basePort, report })
  console.log(`ready, as process ${process.pid}`)
  console.log(`  TOR_TEST_NETWORK=${directory} npx vitest run --project interop`)
  console.log(`  effect-tor fetch ${origin.http}/ --network ${torrc}`)
  yield* Effect.never
}).pipe(Effect.scoped, NodeRuntime.runMain)
