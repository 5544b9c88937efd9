<?xml version="1.0" encoding="UTF-8"?>
<!--
  A factor that binds immobile sites, as a well-mixed model in the form that COPASI exports: concentrations in nM,
  laws that multiply by the compartment's size, and no shapes or motion. The values are illustrative.
-->
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
  <model id="factor_and_sites">
    <listOfUnitDefinitions>
      <unitDefinition id="substance">
        <listOfUnits><unit kind="mole" scale="-9"/></listOfUnits>
      </unitDefinition>
    </listOfUnitDefinitions>
    <listOfCompartments>
      <compartment id="cell" size="1e-13"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="factor" compartment="cell" initialConcentration="10"/>
      <species id="site" compartment="cell" initialConcentration="10"/>
      <species id="complex" compartment="cell" initialConcentration="0"/>
    </listOfSpecies>
    <listOfReactions>
      <reaction id="binding" reversible="true">
        <listOfReactants>
          <speciesReference species="factor"/>
          <speciesReference species="site"/>
        </listOfReactants>
        <listOfProducts><speciesReference species="complex"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>cell</ci>
              <apply><minus/>
                <apply><times/><ci>k1</ci><ci>factor</ci><ci>site</ci></apply>
                <apply><times/><ci>k2</ci><ci>complex</ci></apply>
              </apply>
            </apply>
          </math>
          <listOfParameters>
            <parameter id="k1" value="0.05"/>
            <parameter id="k2" value="0.5"/>
          </listOfParameters>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
