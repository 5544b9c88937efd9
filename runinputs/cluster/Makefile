# Runs a sweep with a process for each point:  make -f cluster/Makefile -j 8 RUNINPUT=my_sweep.toml
# Each point's run.toml is a target. After an edit, smeagol runs again only the points that it changes.
RUNINPUT ?= $(dir $(lastword $(MAKEFILE_LIST)))../sweep.toml
OUTPUT ?= results/sweep
SMEAGOL ?= smeagol

SWEEP = $(SMEAGOL) sweep "$(RUNINPUT)" -o "$(OUTPUT)"
RUN_POINT = $(SWEEP) --task $(1) --threads 1 && touch "$@"
SPACE := $(subst ,, )
# The rules are written once for each command line and folder, and again when an input changes.
RULES := $(subst $(SPACE),\ ,$(OUTPUT))/rules-$(firstword $(shell echo $(SWEEP) "$(CURDIR)" | cksum)).mk
SUMMARY := $(RULES:.mk=.txt)

.PHONY: all status
all: $(SUMMARY)

$(SUMMARY):
	@$(SWEEP) --status > "$@" && cat "$@"

status:
	@$(SWEEP) --status

$(RULES):
	@mkdir -p "$(OUTPUT)"
	$(SWEEP) --make-rules > "$@.partial" && mv "$@.partial" "$@"

include $(RULES)
