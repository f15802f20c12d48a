/** What the benchmarks share: processes to start, their use of the machine (on Linux), and medians. */
import { spawn, spawnSync, type ChildProcess } from "node:child_process"
import { once } from "node:events"
import { readFileSync } from "node:fs"
import { connect, createServer } from "node:net"
import { setTimeout } from "node:timers/promises"
import { fileURLToPath } from "node:url"

export const CLI = fileURLToPath(new URL("../dist/bin/effect-tor.cjs", import.meta.url))

const TICKS = Number(spawnSync("getconf", ["CLK_TCK"], { encoding: "utf8" }).stdout)

/** User and system time of all of a process's threads, in seconds. */
export const cpuSeconds = (pid: number) => {
  const fields = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ")[1]!.split(" ")
  return (Number(fields[11]) + Number(fields[12])) / TICKS
}

/** Resident memory in MB: now, or the most that it has been. */
export const residentMb = (pid: number, field: "VmRSS" | "VmHWM" = "VmRSS") =>
  (Number(new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, "utf8"))![1]) * 1024) /
  1e6

export const median = (values: ReadonlyArray<number>) => values.toSorted((a, b) => a - b)[values.length >> 1]!

export const freePort = async () => {
  const server = createServer().listen(0, "127.0.0.1")
  await once(server, "listening")
  const { port } = server.address() as { port: number }
  await once(server.close(), "close")
  return port
}

export const untilListening = async (port: number) => {
  for (const deadline = Date.now() + 60_000; Date.now() < deadline; await setTimeout(10)) {
    const socket = connect(port, "127.0.0.1")
    if (
      await once(socket, "connect").then(
        () => socket.destroy(),
        () => false,
      )
    )
      return
  }
  throw new Error(`Nothing came to listen on port ${port}.`)
}

/** Runs a program to its end, and gives what it printed. */
export const output = async (program: string, args: ReadonlyArray<string>) => {
  const child = spawn(program, args, { stdio: ["ignore", "pipe", "inherit"] })
  const [chunks, [status]] = await Promise.all([child.stdout.toArray(), once(child, "exit")])
  if (status !== 0) throw new Error(`${program} ended with status ${status}.`)
  return Buffer.concat(chunks).toString()
}

export const stop = async (child: ChildProcess) => {
  if (child.exitCode === null && child.kill("SIGINT")) await once(child, "exit")
}
