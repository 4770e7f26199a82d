clock();
now_us := clock.now_us;

(* Power-up. A reading is out of range until it is written. *)
IF NOT started THEN
    reg_period_us := BUILT_IN_PERIOD_US;
    reg_watchdog_ms := BUILT_IN_WATCHDOG_MS;
    $power_up_inputs
END_IF;

(* A master may set another time for the watchdog, but cannot turn off one that is built in. *)
period_us := UDINT_TO_LINT(reg_period_us);
timeout_us := UDINT_TO_LINT(SEL(reg_watchdog_ms = 0, reg_watchdog_ms, BUILT_IN_WATCHDOG_MS)) * 1000;
due := FALSE;

(* Power-up, or the reset command, which is cleared to say that it is done. *)
IF NOT started OR reg_command / HIGH = COMMAND_RESET THEN
    law(reset := TRUE);
    started := TRUE;
    fed := FALSE;
    watchdog_expired := FALSE;
    done := 0;
    steps := 0;
    saturations := 0;
    reg_done_steps := 0;
    reg_request := 0;
    reg_command := 0;
END_IF;

(* The handshake: a new count in `request` says that the inputs are complete. *)
request := reg_request / HIGH;
IF request <> done THEN
    $latch_inputs
    IF NOT fed OR period_us = 0 THEN
        (* Half a period out of phase, so that the timer's steps never race the inputs. *)
        next_step_us := now_us + period_us * 3 / 2;
        due := TRUE;
    ELSIF ABS(now_us - inputs_at_us - period_us) <= period_us / LOCK_TOLERANCE THEN
        (* The master sends once a period. The steps stay midway between its inputs, as the two clocks drift. *)
        next_step_us := next_step_us + LIMIT(
            -period_us / LOCK_LIMIT, (now_us + period_us / 2 - next_step_us) / LOCK_GAIN, period_us / LOCK_LIMIT);
    END_IF;
    inputs_at_us := now_us;
    fed := TRUE;
    watchdog_expired := FALSE;
    done := request;
END_IF;

(* The watchdog: when the inputs stop coming, the law is told to hold. *)
IF fed AND NOT watchdog_expired AND timeout_us > 0 AND now_us - inputs_at_us > timeout_us THEN
    watchdog_expired := TRUE;
    law.$hold := 1;
    due := period_us = 0;
END_IF;

(* The step timer. Deadlines are absolute, but a scan takes one step at most. *)
IF fed AND period_us > 0 AND now_us >= next_step_us THEN
    next_step_us := SEL(now_us - next_step_us < period_us, now_us, next_step_us) + period_us;
    due := TRUE;
END_IF;

IF due THEN
    law(reset := FALSE);
    steps := (steps + 1) MOD HIGH;
    saturations := saturations + law.saturations;
END_IF;

(* Written at every scan, since nothing keeps a client from writing over them.
   Until the first inputs, the outputs have their safe values and say that they are not in control.
   `done` comes last, for a PLC that serves Modbus in the middle of a scan. *)
$publish_info
reg_reset_cause := RESET_POWER_UP * HIGH;
reg_built_in_period_us := BUILT_IN_PERIOD_US;
reg_built_in_watchdog_ms := BUILT_IN_WATCHDOG_MS;
$publish_outputs
reg_saturations := saturations;
reg_step_ticks := 0;
reg_done_steps := done * HIGH + steps;
