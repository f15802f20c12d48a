/** Bun, Deno and the newest Node on C tor's network. */
import { beforeAll, expect, it, onTestFinished } from "vitest"
import { describeInstalled, userProject } from "../ecosystem/installed.ts"
import { addPrograms, environment, runtimes } from "../ecosystem/runtimes/probes.ts"
import { start } from "../support/cli.ts"
import { scratchFolder } from "../support/folders.ts"
import { curl } from "../support/onion-interop.ts"
import { describeWithTor, patternSha256 } from "./network/index.ts"

describeWithTor("other runtimes", (network) =>
  describeInstalled("with C tor", () => {
    const project = userProject()
    beforeAll(() => addPrograms(project.folder, "with-c-tor"))

    it.each(runtimes)(
      "$name downloads through an exit and a bridge, visits and hosts an onion service, and ends",
      async ({ command: [program, ...flags] }) => {
        const args = [...flags, "with-c-tor.js", JSON.stringify(network), scratchFolder()]
        const { child, done, line } = start(program!, args, {
          cwd: project.folder,
          env: environment(project.folder),
        })
        onTestFinished(() => void child.kill())
        const [, address] = await line(/^hosting (.*)\n/m)
        expect(String(await curl(network.client.socksPort, `http://${address}/`))).toBe("hosted")
        const hash = patternSha256(3_000_000)
        expect(await done).toMatchObject({
          status: 0,
          stdout: `exit ${hash}\nonion hello from the origin\nbridge ${hash}\nhosting ${address}\n`,
        })
      },
    )
  }),
)
