/** A second private network, whose links are as long as the public network's. */
import { it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import { createHash } from "node:crypto"
import { join } from "node:path"
import { expect } from "vitest"
import { runCli } from "../support/cli.ts"
import { scratchFolder } from "../support/folders.ts"
import { describeWithTor, patternSha256 } from "./network/index.ts"
import { startNetwork } from "./network/launcher.ts"
import { read, run } from "./network/system.ts"

const DELAY = 40
/** The launcher's own limit for each step, and time for the requests. */
const DEADLINE_MS = 420_000

describeWithTor("a network with delayed links", () => {
  it.scopedLive(
    "has the delay on each hop and the parameters that were asked for, and carries a fetch",
    () =>
      Effect.gen(function* () {
        const folder = scratchFolder()
        const params = { cbttestfreq: 11 }
        const { client, origin, torrc } = yield* startNetwork(join(folder, "network"), {
          delay: DELAY,
          params,
        })
        expect(read(client.dataDirectory, "cached-microdesc-consensus")).toMatch(
          /^params .* cbttestfreq=11 /m,
        )

        // The second request goes on the first one's stream, so it takes one round trip of three hops.
        const proxy = ["--noproxy", "", "--proxy", `socks5h://127.0.0.1:${client.socksPort}`]
        const url = `${origin.http}/bytes/0`
        const times = yield* run("curl", [
          "-qsf",
          ...proxy,
          "-w",
          "%{num_connects} %{time_total}\n",
          url,
          url,
        ])
        const [connects, seconds] = times.split("\n")[1]!.split(" ").map(Number)
        expect(connects).toBe(0)
        expect(seconds! * 1000).toBeGreaterThanOrEqual(6 * DELAY)

        const flags = ["--network", torrc, "--data-dir", join(folder, "data")]
        const fetched = yield* Effect.promise(() =>
          runCli(["fetch", `${origin.http}/bytes/1000000`, ...flags]),
        )
        expect(fetched.status, fetched.stderr).toBe(0)
        expect(createHash("sha256").update(fetched.bytes).digest("hex")).toBe(patternSha256(1_000_000))
      }),
    DEADLINE_MS,
  )
})
