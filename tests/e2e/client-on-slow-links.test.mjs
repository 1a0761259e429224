import { runScenarios } from "../rig/scenarios.mjs";

await runScenarios("node", ["calls", "streams", "network", "lies"], 8, { slow: true });
