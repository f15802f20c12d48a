import { spawn } from "node:child_process"
import { fileURLToPath } from "node:url"

const main = fileURLToPath(new URL("../../src/cli/main.ts", import.meta.url))

interface Options {
  input?: string | Uint8Array
  env?: Record<string, string>
}

/** Starts a TypeScript file in a process of its own, with none of the caller's EFFECT_TOR_ variables. */
export const startScript = (script: string, args: ReadonlyArray<string>, { input, env }: Options = {}) => {
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("EFFECT_TOR_"))
  const child = spawn(process.execPath, ["--import", "tsx", script, ...args], {
    env: { ...Object.fromEntries(inherited), ...env },
  })
  child.stdin.on("error", () => {}).end(input)
  const chunks: Array<Buffer> = []
  let stderr = ""
  child.stdout.on("data", (chunk) => chunks.push(chunk))
  child.stderr.on("data", (chunk) => (stderr += chunk))
  const done = new Promise<{ status: number | null; stdout: string; stderr: string; bytes: Buffer }>(
    (resolve) =>
      child.on("close", (status) => {
        const bytes = Buffer.concat(chunks)
        resolve({ status, stdout: bytes.toString(), stderr, bytes })
      }),
  )
  /** Waits until standard output matches. */
  const line = (pattern: RegExp) =>
    new Promise<RegExpExecArray>((resolve, reject) => {
      const look = () => {
        const match = pattern.exec(Buffer.concat(chunks).toString())
        if (match) resolve(match)
      }
      child.stdout.on("data", look)
      look()
      void done.then(() => reject(new Error(`It ended without printing ${pattern}: ${stderr}`)))
    })
  return { child, line, done }
}

export const startCli = (args: ReadonlyArray<string>, options?: Options) => startScript(main, args, options)

export const runCli = (args: ReadonlyArray<string>, options?: Options) => startCli(args, options).done
