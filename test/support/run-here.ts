import { vi } from "vitest"
import type { Subcommand } from "../../src/cli/Cli.ts"

/** Runs a subcommand in this process, which is far quicker than starting one. Not for two at once. */
export const runHere = async (command: Subcommand, args: ReadonlyArray<string>) => {
  const written = { stdout: "", stderr: "" }
  const spies = (["stdout", "stderr"] as const).map((name) =>
    vi.spyOn(process[name], "write").mockImplementation((data, done?: any) => {
      written[name] += Buffer.from(data).toString()
      done?.()
      return true
    }),
  )
  try {
    return { status: await command(args), ...written }
  } finally {
    for (const spy of spies) spy.mockRestore()
  }
}
